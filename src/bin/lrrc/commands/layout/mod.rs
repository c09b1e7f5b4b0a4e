//! `lrrc layout`: layouts side by side, and on request their `durability` and `matrices`.

mod chain;
mod durability;
mod matrices;

use std::io::{self, Write};

use lrrc::code::{Check, Choice};
use lrrc::{Layout, NodeId};
use serde_json::{Value, json};

use self::durability::Model;
use crate::args::Layouts;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::text::{self, count, paragraph};
use crate::{csv, json};

const LEGEND: &str = "\
space    bytes stored for each byte of data
losses   any this many nodes may be lost
read     bytes that helpers read for each byte rebuilt, on average
moved    bytes that they send, if they compute as ssh hosts do";
const MORE_LEGEND: &str = "\
+1 loss  the share of ways to lose one more that are sure to be survived
helpers  nodes that send packets to rebuild one node";

/// The keys of a layout's JSON that its line of CSV has.
const COLUMNS: [&str; 11] = [
    "layout",
    "n",
    "k",
    "d",
    "r",
    "file_packets",
    "node_packets",
    "overhead",
    "read_per_byte",
    "transferred_per_byte",
    "max_away_when_new",
];

/// The best layouts for some number of nodes and of losses.
struct Best {
    nodes: usize,
    losses: usize,
    choices: Vec<Choice>,
}

pub fn run(args: &Layouts, context: &Context) -> Result<Exit> {
    let console = &context.console;
    csv::check_alone(args.csv, console)?;
    if args.csv && args.matrices && args.durability {
        return Err(Failure::usage(
            "--csv prints one table; give --matrices or --durability, not both",
        ));
    }
    let best = find_best(args)?;
    let layouts = match &best {
        Some(best) => Vec::from_iter(best.choices.iter().map(|choice| choice.layout)),
        None if !args.layouts.is_empty() => args.layouts.clone(),
        None if args.matrices => vec![Layout::default()],
        None => Layout::suggestions(),
    };
    let model = args.durability.then(|| Model::new(args));
    let descriptions = layouts.iter().enumerate().map(|(index, &layout)| {
        let mut description = describe(layout);
        if let Some(best) = &best {
            description["suits"] = json!(suits(&best.choices[index]));
        }
        if args.matrices {
            description["matrices"] = matrices::json(layout);
        }
        match &model {
            Some(model) => json::merge(description, model.json(layout)),
            None => description,
        }
    });
    if console.json {
        console.json_list(descriptions)?;
        return Ok(Exit::Done);
    }
    console.print(|out| match &best {
        _ if args.csv && args.matrices => matrices::write_csv(out, &layouts),
        _ if args.csv => {
            let mut columns = COLUMNS.to_vec();
            if best.is_some() {
                columns.push("suits");
            }
            if model.is_some() {
                columns.extend(durability::COLUMNS);
            }
            csv::write(out, &columns, descriptions)
        }
        _ if args.matrices || args.durability => write_details(out, args, &layouts, model.as_ref()),
        Some(best) => write_best(out, best),
        None => write_comparison(out, args, &layouts),
    })?;
    Ok(Exit::Done)
}

/// `None` without `--nodes` and `--losses`.
fn find_best(args: &Layouts) -> Result<Option<Best>> {
    let (nodes, losses) = match [args.nodes, args.losses].map(|number| number.map(usize::from)) {
        [None, None] => return Ok(None),
        [Some(nodes), None] => (nodes, (nodes / 3).clamp(1, 4)),
        [None, Some(losses)] => ((3 * losses).min(256), losses),
        [Some(nodes), Some(losses)] => (nodes, losses),
    };
    if losses >= nodes {
        return Err(Failure::usage(format!(
            "--losses must be below --nodes, as some node must be left; try --nodes {nodes} --losses {}",
            nodes - 1
        )));
    }
    Ok(Some(Best {
        nodes,
        losses,
        choices: Layout::choices(nodes, losses),
    }))
}

/// What `--durability` and `--matrices` ask for.
fn write_details(
    out: &mut dyn Write,
    args: &Layouts,
    layouts: &[Layout],
    model: Option<&Model>,
) -> io::Result<()> {
    if let Some(model) = model {
        model.write(out, layouts, &baselines(&args.layouts))?;
    }
    if args.matrices {
        for (index, &layout) in layouts.iter().enumerate() {
            if index > 0 || model.is_some() {
                writeln!(out)?;
            }
            matrices::write(out, layout)?;
        }
    }
    Ok(())
}

fn write_best(out: &mut dyn Write, best: &Best) -> io::Result<()> {
    writeln!(
        out,
        "The best layouts on {} nodes of which any {} may be lost:\n",
        best.nodes, best.losses
    )?;
    let mut rows = vec![text::headings("layout|space|losses|read|moved|suits")];
    rows.extend(best.choices.iter().map(|choice| {
        let layout = choice.layout;
        let cost = choice.layout.repair_cost();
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

fn write_comparison(out: &mut dyn Write, args: &Layouts, asked: &[Layout]) -> io::Result<()> {
    let mut rows = vec![text::headings(
        "layout|nodes|space|losses|+1 loss|helpers|read|moved",
    )];
    rows.extend(asked.iter().map(row));
    let others = baselines(&args.layouts);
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
}

/// For each layout, Reed-Solomon that survives as many losses on as many nodes, and Reed-Solomon
/// in no more space. Then three copies.
fn baselines(asked: &[Layout]) -> Vec<Layout> {
    let mut found: Vec<Layout> = Vec::new();
    let mut shapes = Vec::new();
    for layout in asked {
        let k_in_same_space = layout.file_packets().div_ceil(layout.node_packets());
        shapes.extend([layout.k(), k_in_same_space].map(|k| (k, layout.n() - k)));
    }
    if !asked.is_empty() {
        shapes.push((1, 2));
    }
    for (k, m) in shapes {
        let layout = format!("rs:{k}+{m}").parse().ok();
        let is_new = |layout: &Layout| !asked.contains(layout) && !found.contains(layout);
        found.extend(layout.filter(is_new));
    }
    found
}

fn name(layout: Layout) -> String {
    let n = layout.n();
    let is_replication = layout.file_packets() == 1 && layout.to_string().starts_with("rs");
    if is_replication && n < 10 {
        format!("{layout} ({n} copies)")
    } else {
        layout.to_string()
    }
}

fn row(layout: &Layout) -> Vec<String> {
    let n = layout.n();
    let losses = layout.n() - layout.k();
    let cost = layout.repair_cost();
    vec![
        name(*layout),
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
    let n = layout.n();
    let k = layout.k();
    let d = layout.d();
    paragraph(
        out,
        format!(
            "A stripe is {}, a node stores {}, and any {k} of {n} nodes decode.",
            count(layout.file_packets(), "packet"),
            layout.node_packets()
        ),
    )?;
    let now = layout.max_away_on(n);
    let most = layout.max_away_on(256);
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

fn describe(layout: Layout) -> Value {
    let cost = layout.repair_cost();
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
        "max_away": layout.max_away(),
        "max_away_when_new": layout.max_away_on(layout.n()),
        "families": layout.families(),
    })
}
