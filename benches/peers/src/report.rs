//! The figures, as JSON and as Markdown tables.

use std::collections::BTreeMap;
use std::error::Error;

use serde::{Deserialize, Serialize};

/// Each JSON key under `gbps`, and its heading.
const COLUMNS: [(&str, &str); 9] = [
    ("lrrc", "lrrc"),
    ("isal", "ISA-L"),
    ("fgf", "fgf"),
    ("reed_solomon_erasure", "rs-erasure"),
    ("reed_solomon_simd", "rs-simd"),
    ("memory", "no multiplies"),
    ("lrrc_avx2", "lrrc `avx2`"),
    ("isal_avx2", "ISA-L AVX2"),
    ("plain_avx2", "plain AVX2"),
];

/// Each of our columns, and a peer that it competes with.
const RIVALS: [(&str, &str); 6] = [
    ("lrrc", "isal"),
    ("lrrc", "fgf"),
    ("lrrc", "reed_solomon_erasure"),
    ("lrrc", "reed_solomon_simd"),
    ("lrrc_avx2", "isal_avx2"),
    ("lrrc_avx2", "plain_avx2"),
];

/// The speeds for one shape and packet size.
#[derive(Serialize, Deserialize)]
pub struct Cell {
    pub inputs: usize,
    pub outputs: usize,
    pub packet_bytes: usize,
    pub gbps: BTreeMap<String, f64>,
    pub kernel: String,
    pub cpu: String,
}

impl Cell {
    pub fn shape(&self) -> String {
        format!("{} to {}", self.inputs, self.outputs)
    }

    fn ratio(&self, ours: &str, peer: &str) -> f64 {
        self.gbps[ours] / self.gbps[peer]
    }

    fn is_helper_step(&self) -> bool {
        (self.inputs, self.outputs) == (2, 1)
    }
}

pub fn size(bytes: usize) -> String {
    match bytes >> 20 {
        _ if !bytes.is_multiple_of(1024) => format!("{bytes} B"),
        0 => format!("{} KiB", bytes >> 10),
        mib => format!("{mib} MiB"),
    }
}

/// An array with one cell a line.
pub fn json(cells: &[impl Serialize]) -> serde_json::Result<String> {
    let lines: Vec<_> = cells
        .iter()
        .map(serde_json::to_string)
        .collect::<Result<_, _>>()?;
    Ok(format!("[\n{}\n]\n", lines.join(",\n")))
}

pub fn from_json(json: &str) -> Result<Vec<Cell>, Box<dyn Error>> {
    let cells: Vec<Cell> = serde_json::from_str(json)?;
    // Files of release 0.2 have no plain loop.
    let mut needed = COLUMNS.iter().filter(|&&(key, _)| key != "plain_avx2");
    if cells.is_empty() || !needed.all(|(key, _)| all_have(&cells, key)) {
        return Err("figures are missing; make the file again with --json".into());
    }
    Ok(cells)
}

fn all_have(cells: &[Cell], key: &str) -> bool {
    cells.iter().all(|cell| cell.gbps.contains_key(key))
}

/// The geometric mean of `ours / peer` over every cell but a helper's step.
pub fn mean_ratio(cells: &[Cell], ours: &str, peer: &str) -> f64 {
    let logs: Vec<_> = cells
        .iter()
        .filter(|cell| !cell.is_helper_step())
        .map(|cell| cell.ratio(ours, peer).ln())
        .collect();
    (logs.iter().sum::<f64>() / logs.len() as f64).exp()
}

pub fn table(cells: &[Cell]) -> String {
    let columns = COLUMNS.into_iter().filter(|(key, _)| all_have(cells, key));
    let (keys, headings): (Vec<_>, Vec<_>) = columns.unzip();
    let headings = headings.join(" | ");
    let mut text = format!(
        "| Packet | Shape | {headings} |\n|---|---|{}\n",
        "--:|".repeat(keys.len())
    );
    for cell in cells {
        let figures = keys.iter().map(|&key| format!("{:.1}", cell.gbps[key]));
        let figures = Vec::from_iter(figures).join(" | ");
        text += &format!(
            "| {} | {} | {figures} |\n",
            size(cell.packet_bytes),
            cell.shape()
        );
    }

    text += "\n| Ratio | Geometric mean | Lowest | Lowest at 2 to 1 | The peer wins at |\n|---|--:|--:|--:|---|\n";
    let heading = |key| {
        COLUMNS
            .iter()
            .find(|column| column.0 == key)
            .map_or(key, |column| column.1)
    };
    for (ours, peer) in RIVALS.into_iter().filter(|(_, peer)| keys.contains(peer)) {
        let lowest = |helper_step| {
            let cells = cells
                .iter()
                .filter(|cell| cell.is_helper_step() == helper_step);
            cells
                .map(|cell| cell.ratio(ours, peer))
                .fold(f64::NAN, f64::min)
        };
        let losses: Vec<_> = cells
            .iter()
            .filter(|cell| cell.ratio(ours, peer) < 1.0)
            .map(|cell| {
                format!(
                    "{}, {} ({:.2})",
                    cell.shape(),
                    size(cell.packet_bytes),
                    cell.ratio(ours, peer)
                )
            })
            .collect();
        text += &format!(
            "| {} / {} | {:.2} | {:.2} | {:.2} | {} |\n",
            heading(ours),
            heading(peer),
            mean_ratio(cells, ours, peer),
            lowest(false),
            lowest(true),
            if losses.is_empty() {
                "no cell".into()
            } else {
                losses.join("; ")
            },
        );
    }
    text
}
