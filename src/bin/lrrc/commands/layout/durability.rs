//! `lrrc layout --durability`: the chance of losing data in a year. `docs/layouts.md` states the
//! model, and `chain` solves it.

use std::io::{self, Write};

use lrrc::Layout;
use serde_json::{Value, json};

use super::chain::{self, LEAST_CHANCE, State};
use crate::args::Layouts;
use crate::commands::traffic::moved_per_byte;
use crate::{text, units};

const DEFAULT_FAILURE_RATE: f64 = 0.02;
const DEFAULT_NODE_BYTES: u64 = 10_000_000_000_000;
const DEFAULT_LINK: f64 = 1e9 / 8.0;
const HOURS_A_YEAR: f64 = 365.25 * 24.0;

pub const COLUMNS: [&str; 6] = [
    "failure_rate",
    "node_bytes",
    "link_bytes_per_second",
    "rebuild_hours",
    "annual_loss",
    "nines",
];

const LEGEND: &str = "\
rebuild  the time to rebuild one node while all others answer
loss     the chance of losing data within a year; 1e-6 is one in a million
nines    the same as durability; 6 is 99.9999% or more

The model: nodes fail independently and at a constant rate. A rebuild starts at
once, and takes a random time whose mean is its traffic over the link's rate.
Nodes are rebuilt one at a time.

It leaves out failures with a common cause, bad sectors, the wait for a new
disk, the speed of disks, and mistakes. These often matter more, so use the
figures to compare layouts, not as a promise.";

/// What is assumed of the nodes.
pub struct Model {
    /// Failures of one node in a year.
    failure_rate: f64,
    node_bytes: u64,
    /// Bytes a second.
    link: f64,
}

impl Model {
    pub fn new(args: &Layouts) -> Self {
        Self {
            failure_rate: args.failure_rate.unwrap_or(DEFAULT_FAILURE_RATE),
            node_bytes: args.node_size.unwrap_or(DEFAULT_NODE_BYTES),
            link: args.link.unwrap_or(DEFAULT_LINK),
        }
    }

    fn rebuild_hours(&self, layout: Layout, others_down: usize) -> f64 {
        self.node_bytes as f64 * moved_per_byte(layout, others_down) / self.link / 3600.0
    }

    fn annual_loss(&self, layout: Layout) -> f64 {
        let mut states = Vec::new();
        let mut survived = 1.0;
        while survived > 0.0 {
            let down = states.len();
            let survived_next = layout.share_survived(down + 1);
            let failures = (layout.n() - down) as f64 * self.failure_rate;
            let borne = survived_next / survived;
            let rebuilds = |others_down| HOURS_A_YEAR / self.rebuild_hours(layout, others_down);
            states.push(State {
                worse: failures * borne,
                better: down.checked_sub(1).map_or(0.0, rebuilds),
                loss: failures * (1.0 - borne),
            });
            survived = survived_next;
        }
        chain::chance_of_loss(&states)
    }

    pub fn json(&self, layout: Layout) -> Value {
        let loss = self.annual_loss(layout);
        json!({
            "failure_rate": self.failure_rate,
            "node_bytes": self.node_bytes,
            "link_bytes_per_second": self.link,
            "rebuild_hours": self.rebuild_hours(layout, 0),
            "annual_loss": loss,
            "nines": nines(loss),
        })
    }

    /// `others` are set apart, for comparison.
    pub fn write(
        &self,
        out: &mut dyn Write,
        layouts: &[Layout],
        others: &[Layout],
    ) -> io::Result<()> {
        writeln!(out, "The chance of losing data in a year, given:")?;
        let row = |flag: &str, value: String, meaning: &str| {
            vec![format!("  {flag}"), value, meaning.into()]
        };
        let failure_rate = format!("{}%", units::short(100.0 * self.failure_rate));
        let node_size = units::decimal_bytes(self.node_bytes);
        let link = units::link(self.link);
        let given = [
            row(
                "--failure-rate",
                failure_rate,
                "of the nodes fail in a year",
            ),
            row("--node-size", node_size, "are stored on each node"),
            row("--link", link, "for all that the helpers send"),
        ];
        writeln!(out)?;
        text::table(out, "<<<", &given)?;
        writeln!(out)?;

        let mut rows = vec![text::headings(
            "layout|nodes|space|losses|rebuild|loss|nines",
        )];
        rows.extend(layouts.iter().map(|&layout| self.row(layout)));
        if !others.is_empty() {
            rows.extend(["||||||", "compared with||||||"].map(text::headings));
            rows.extend(others.iter().map(|&layout| self.row(layout)));
        }
        text::table(out, "<>>>>>>", &rows)?;
        writeln!(out, "\n{LEGEND}")
    }

    fn row(&self, layout: Layout) -> Vec<String> {
        let loss = self.annual_loss(layout);
        vec![
            super::name(layout),
            layout.n().to_string(),
            format!("{:.2}x", layout.overhead()),
            (layout.n() - layout.k()).to_string(),
            format!("{} h", units::figure(self.rebuild_hours(layout, 0))),
            match loss {
                ..=LEAST_CHANCE => format!("<{LEAST_CHANCE:e}"),
                ..0.01 => format!("{loss:.1e}"),
                _ => format!("{loss:.2}"),
            },
            nines(loss).to_string(),
        ]
    }
}

fn nines(loss: f64) -> u32 {
    -loss.log10() as u32
}
