//! `lrrc layout`.

use std::io::{self, Write};

use lrrc::code::Check;
use lrrc::{Layout, NodeId};
use serde_json::{Value, json};

use crate::args::Layouts;
use crate::context::Context;
use crate::exit::{Exit, Result};
use crate::json;
use crate::text::{self, count, paragraph};

const LEGEND: &str = "\
space    bytes stored for each byte of data
losses   any this many nodes may be lost
+1 loss  the share of ways to lose one more that are sure to be survived
helpers  nodes that send packets to rebuild one node
moved    bytes that they send for each byte rebuilt
check    what keeps any k nodes able to decode after a repair";

pub fn run(args: &Layouts, context: &Context) -> Result<Exit> {
    let asked = match args.layouts.is_empty() {
        true => Layout::suggestions(),
        false => args.layouts.clone(),
    };
    context.console.json(&json::list(&asked, describe))?;
    context.console.print(|out| {
        let mut rows = vec![text::headings(
            "layout|nodes|space|losses|+1 loss|helpers|moved|check",
        )];
        rows.extend(asked.iter().map(row));
        let others = yardsticks(&args.layouts);
        if !others.is_empty() {
            rows.extend(["|||||||", "compared with|||||||"].map(text::headings));
            rows.extend(others.iter().map(row));
        }
        text::table(out, "<>>>>>><", &rows)?;
        writeln!(out, "\n{LEGEND}\n")?;
        match args.layouts[..] {
            [layout] => draw(out, layout),
            _ => writeln!(
                out,
                "Choose rs when space costs more than repair traffic, and exact or mbr when\n\
                 repairs cross a slow link. `lrrc layout L` shows who helps whom."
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
        format!("{}x", moved(*layout)),
        layout.check().to_string(),
    ]
}

fn moved(layout: Layout) -> f64 {
    layout.repair_packets() as f64 / layout.node_packets() as f64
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
    let layout = *layout;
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
        "invariant_terms": layout.invariant_terms(),
        "check": json::word(layout.check()),
        "share_survived": Vec::from_iter(shares),
        "max_away": layout.max_away(),
        "families": layout.families(),
    })
}
