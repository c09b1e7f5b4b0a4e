//! `lrrc layout --matrices`: each node's Qᵢ in a new store.

use std::io::{self, Write};

use lrrc::code::{Check, Code};
use lrrc::{Layout, NodeId};
use serde_json::{Value, json};

use crate::text::{count, paragraph};
use crate::{csv, matrix};

fn matrices(layout: Layout) -> impl Iterator<Item = (NodeId, Vec<Vec<u8>>)> {
    let code = Code::new(layout);
    let of_node = move |node| (node, matrix::rows(code.matrix(node)));
    layout.nodes().map(of_node)
}

pub fn write(out: &mut dyn Write, layout: Layout) -> io::Result<()> {
    let mut about = format!(
        "Under {layout} a stripe X is {}, and node i stores X^T Qi: {}, one for each column of \
         Qi. The field is GF(2^8) with the polynomial 0x11D.",
        count(layout.file_packets(), "packet"),
        count(layout.node_packets(), "packet"),
    );
    if layout.check() != Check::ExactRepair {
        about += " These are the matrices of a new store. A rebuilt node gets another, which \
                  `lrrc repair STORE --explain` shows.";
    }
    paragraph(out, about)?;
    let titled = matrices(layout).map(|(node, rows)| (format!("Q{node}"), rows));
    matrix::write(out, &Vec::from_iter(titled))
}

pub fn json(layout: Layout) -> Value {
    let of_node = |(node, rows)| json!({"node": node, "q": rows});
    matrices(layout).map(of_node).collect()
}

/// A line for each entry.
pub fn write_csv(out: &mut dyn Write, layouts: &[Layout]) -> io::Result<()> {
    let entries = |layout: Layout| {
        matrices(layout).flat_map(move |(node, rows)| {
            let entries = rows.into_iter().flatten().enumerate();
            entries.map(move |(index, value)| {
                json!({
                    "layout": layout.to_string(),
                    "node": node,
                    "row": index / layout.node_packets() + 1,
                    "column": index % layout.node_packets() + 1,
                    "value": value,
                })
            })
        })
    };
    let columns = ["layout", "node", "row", "column", "value"];
    csv::write(out, &columns, layouts.iter().copied().flat_map(entries))
}
