//! `lrrc layout`.

use std::io::{self, Write};

use lrrc::code::{Check, Choice};
use lrrc::{Layout, NodeId};
use serde_json::{Value, json};

use crate::args::Layouts;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::json;
use crate::text::{self, count, paragraph};

const LEGEND: &str = "\
space    bytes stored for each byte of data
losses   any this many nodes may be lost
read     bytes that helpers read for each byte rebuilt, on average
moved    bytes that they send, if they compute as ssh hosts do";
const MORE_LEGEND: &str = "\
+1 loss  the share of ways to lose one more that are sure to be survived
helpers  nodes that send packets to rebuild one node";

pub fn run(args: &Layouts, context: &Context) -> Result<Exit> {
    match [args.nodes, args.losses].map(|number| number.map(usize::from)) {
        [None, None] => compare(args, context),
        [Some(nodes), None] => choose(nodes, (nodes / 3).clamp(1, 4), context),
        [None, Some(losses)] => choose((3 * losses).min(256), losses, context),
        [Some(nodes), Some(losses)] => choose(nodes, losses, context),
    }
}

fn choose(nodes: usize, losses: usize, context: &Context) -> Result<Exit> {
    if losses >= nodes {
        return Err(Failure::usage(format!(
            "--losses must be below --nodes, as some node must be left; try --nodes {nodes} --losses {}",
            nodes - 1
        )));
    }
    let choices = Layout::choices(nodes, losses);
    let with_uses =
        |choice: &Choice| json::merge(describe(&choice.layout), json!({"suits": suits(choice)}));
    context.console.json(&json::list(&choices, with_uses))?;
    context.console.print(|out| {
        writeln!(
            out,
            "The best layouts on {nodes} nodes of which any {losses} may be lost:\n"
        )?;
        let mut rows = vec![text::headings("layout|space|losses|read|moved|suits")];
        rows.extend(choices.iter().map(|choice| {
            let (layout, cost) = (choice.layout, choice.layout.repair_cost());
            vec![
                layout.to_string(),
                format!("{:.2}x", layout.overhead()),
                (layout.n() - layout.k()).to_string(),
                times(cost.read),
                times(cost.moved),
                suits(choice).join(", "),
            ]
        }));
        text::table(out, "<>>>><", &rows)?;
        writeln!(out, "\n{LEGEND}\n")?;
        writeln!(
            out,
            "Take the first that suits your nodes. Later ones pay with space for a\n\
             cheaper repair. Disks and buckets gain only from fewer reads, and a new disk\n\
             takes as long to fill under any layout.",
        )
    })?;
    Ok(Exit::Done)
}

fn suits(choice: &Choice) -> Vec<&'static str> {
    let kinds = [
        ("disks", choice.reads_least),
        ("ssh", choice.moves_least),
        ("buckets", choice.reads_least),
    ];
    let suited = kinds.into_iter().filter(|&(_, suits)| suits);
    suited.map(|(kind, _)| kind).collect()
}

fn compare(args: &Layouts, context: &Context) -> Result<Exit> {
    let asked = match args.layouts.is_empty() {
        true => Layout::suggestions(),
        false => args.layouts.clone(),
    };
    context.console.json(&json::list(&asked, describe))?;
    context.console.print(|out| {
        let mut rows = vec![text::headings(
            "layout|nodes|space|losses|+1 loss|helpers|read|moved",
        )];
        rows.extend(asked.iter().map(row));
        let others = yardsticks(&args.layouts);
        if !others.is_empty() {
            rows.extend(["|||||||", "compared with|||||||"].map(text::headings));
            rows.extend(others.iter().map(row));
        }
        text::table(out, "<>>>>>>>", &rows)?;
        writeln!(out, "\n{LEGEND}\n{MORE_LEGEND}\n")?;
        match args.layouts[..] {
            [layout] => draw(out, layout),
            _ => writeln!(
                out,
                "Choose rs or msr for disks: a new disk fills as fast under either, and msr\n\
                 reads less from the others. Choose msr for buckets, regen for ssh hosts, and\n\
                 exact when space is cheap. `lrrc layout --nodes N --losses N` lists the best\n\
                 for your nodes, and `lrrc layout L` shows who helps whom."
            ),
        }
    })?;
    Ok(Exit::Done)
}

/// For each layout, Reed-Solomon that survives as many losses on as many nodes, and Reed-Solomon
/// in no more space. Then three copies.
fn yardsticks(asked: &[Layout]) -> Vec<Layout> {
    let mut found: Vec<Layout> = Vec::new();
    let shapes = asked.iter().flat_map(|layout| {
        let in_space = layout.file_packets().div_ceil(layout.node_packets());
        [layout.k(), in_space].map(|k| (k, layout.n() - k))
    });
    for (k, m) in shapes.chain(asked.first().map(|_| (1, 2))) {
        let layout = format!("rs:{k}+{m}").parse().ok();
        let is_new = |layout: &Layout| !asked.contains(layout) && !found.contains(layout);
        found.extend(layout.filter(is_new));
    }
    found
}

fn row(layout: &Layout) -> Vec<String> {
    let (n, losses) = (layout.n(), layout.n() - layout.k());
    let cost = layout.repair_cost();
    vec![
        match layout.file_packets() {
            1 if n < 10 && layout.to_string().starts_with("rs") => format!("{layout} ({n} copies)"),
            _ => layout.to_string(),
        },
        n.to_string(),
        format!("{:.2}x", layout.overhead()),
        losses.to_string(),
        match layout.check() {
            Check::AnyK => "-".into(),
            _ => format!("{:.0}%", 100.0 * layout.share_survived(losses + 1)),
        },
        layout.d().to_string(),
        times(cost.read),
        times(cost.moved),
    ]
}

/// To two decimals, unless it is whole.
fn times(ratio: f64) -> String {
    let decimals = if ratio.fract() == 0.0 { 0 } else { 2 };
    format!("{ratio:.decimals$}x")
}

fn draw(out: &mut dyn Write, layout: Layout) -> io::Result<()> {
    let (n, k, d) = (layout.n(), layout.k(), layout.d());
    paragraph(
        out,
        format!(
            "A stripe is {}, a node stores {}, and any {k} of {n} nodes decode.",
            count(layout.file_packets(), "packet"),
            layout.node_packets()
        ),
    )?;
    let (now, most) = (layout.max_away_on(n), layout.max_away_on(256));
    let in_pool = match (n..=256).find(|&nodes| layout.max_away_on(nodes) == most) {
        Some(nodes) if most > now => format!(", and {most} in a pool of {nodes} or more"),
        _ => String::new(),
    };
    let rule = text::max_away(now);
    paragraph(out, format!("Under this layout {rule}{in_pool}."))?;
    let repaired = match layout.check() {
        Check::ExactRepair => "the very bytes that it lost".to_owned(),
        check => format!("a new random matrix, checked first ({check})"),
    };
    writeln!(out, "A rebuilt node gets {repaired}.")?;
    if layout.repair_packets() > d {
        return paragraph(
            out,
            format!(
                "It takes up to {} a stripe, as they are stored, from the {d} other nodes. With \
                 one of those away it takes a decode.",
                count(layout.repair_packets(), "packet")
            ),
        );
    }
    if layout.family_size() == 1 {
        let helpers = count(d, "other node");
        return writeln!(
            out,
            "There are no families: any {helpers} can rebuild a node."
        );
    }
    writeln!(
        out,
        "A lost node takes one packet a stripe from each of {}:\n",
        count(d, "helper")
    )?;
    let numbers = |nodes: &[NodeId]| Vec::from_iter(nodes.iter().map(NodeId::to_string)).join(" ");
    let mut rows = Vec::new();
    for (index, family) in layout.families().iter().enumerate() {
        let helpers = layout.possible_helpers(family[0]);
        rows.push(vec![
            format!("  family {}", index + 1),
            format!("[ {} ]", numbers(family)),
            format!("<-- any {d} of {}", numbers(&helpers)),
        ]);
    }
    text::table(out, "<<<", &rows)
}

fn describe(layout: &Layout) -> Value {
    let (layout, cost) = (*layout, layout.repair_cost());
    let shares = (0..=layout.n()).map(|losses| layout.share_survived(losses));
    json!({
        "layout": layout.to_string(),
        "n": layout.n(),
        "k": layout.k(),
        "d": layout.d(),
        "r": layout.r(),
        "file_packets": layout.file_packets(),
        "node_packets": layout.node_packets(),
        "overhead": layout.overhead(),
        "repair_packets": layout.repair_packets(),
        "read_per_byte": cost.read,
        "transferred_per_byte": cost.moved,
        "invariant_terms": layout.invariant_terms(),
        "check": json::word(layout.check()),
        "share_survived": Vec::from_iter(shares),
        "max_away": layout.max_away_on(layout.n()),
        "families": layout.families(),
    })
}
