//! The figures of whole codes, with lrrc beside the best peer of each cell.

use std::collections::BTreeSet;

use serde::Serialize;

use crate::measure::Speeds;

/// Columns that are no peer of `lrrc`: itself in other ways, the peer of its `avx2` kernel, and the
/// memory limit.
const ASIDE: [&str; 5] = ["lrrc", "lrrc_no_copy", "lrrc_avx2", "isal_avx2", "memory"];

#[derive(Serialize)]
pub struct Row {
    pub layout: String,
    /// What else sets the cell apart: its packet size, or its job.
    pub case: String,
    pub gbps: Speeds,
}

impl Row {
    fn over_best_peer(&self) -> f64 {
        let peers = (self.gbps.iter()).filter(|(name, _)| !ASIDE.contains(&name.as_str()));
        self.gbps["lrrc"] / peers.map(|(_, &speed)| speed).fold(0.0, f64::max)
    }

    fn ratio(&self, ours: &str, theirs: &str) -> Option<f64> {
        Some(self.gbps.get(ours)? / self.gbps.get(theirs)?)
    }
}

pub fn table(rows: &[Row]) -> String {
    let names = rows.iter().flat_map(|row| row.gbps.keys());
    let names: BTreeSet<_> = names.map(String::as_str).collect();
    let mut text = format!(
        "| Layout | Case | {} | lrrc / best peer |\n|---|---|{}\n",
        Vec::from_iter(names.iter().copied()).join(" | "),
        "--:|".repeat(names.len() + 1)
    );
    for row in rows {
        let figure = |&name: &&str| row.gbps.get(name).map(|speed| format!("{speed:.1}"));
        let figures: Vec<_> = names
            .iter()
            .map(|name| figure(name).unwrap_or_default())
            .collect();
        text += &format!(
            "| {} | {} | {} | {:.2} |\n",
            row.layout,
            row.case,
            figures.join(" | "),
            row.over_best_peer()
        );
    }

    text += "\n| Ratio | Geometric mean | Lowest | Under 1 at |\n|---|--:|--:|---|\n";
    text += &summary("lrrc / best peer", rows, |row| Some(row.over_best_peer()));
    for peer in names.into_iter().filter(|name| !name.starts_with("lrrc")) {
        let ours = if peer == "isal_avx2" {
            "lrrc_avx2"
        } else {
            "lrrc"
        };
        text += &summary(&format!("{ours} / {peer}"), rows, |row| {
            row.ratio(ours, peer)
        });
    }
    text
}

/// One line about the rows that have this ratio.
fn summary(title: &str, rows: &[Row], ratio: impl Fn(&Row) -> Option<f64>) -> String {
    let ratios: Vec<_> = rows
        .iter()
        .filter_map(|row| Some((row, ratio(row)?)))
        .collect();
    let values = ratios.iter().map(|&(_, ratio)| ratio);
    let mean = (values.clone().map(f64::ln).sum::<f64>() / ratios.len() as f64).exp();
    let lowest = values.fold(f64::NAN, f64::min);
    let losses: Vec<_> = (ratios.iter().filter(|&&(_, ratio)| ratio < 1.0))
        .map(|(row, ratio)| format!("{}, {} ({ratio:.2})", row.layout, row.case))
        .collect();
    let losses = if losses.is_empty() {
        "no cell".into()
    } else {
        losses.join("; ")
    };
    format!("| {title} | {mean:.2} | {lowest:.2} | {losses} |\n")
}
