//! The figures of a run with `--link`.

use std::io::{self, Write};

use lrrc::code::Fallback;
use serde_json::{Value, json};

use super::chart::{Chart, Limit, Panel};
use super::rebuilds::{Rebuild, Rebuilds};
use super::report::{Report, Setting};
use crate::json;
use crate::text::{self, paragraph, quote};
use crate::units::{self, Speed};

const LARGE_NODE_BYTES: f64 = 10e12;
/// A link that was busy for less of the time than this was not what set the speed.
const BUSY: f64 = 0.75;

const LEGEND: &str = "\
space    bytes stored for each byte of data
helpers  nodes that sent packets
moved    bytes through the link for each byte rebuilt
rebuild  rebuilt bytes a second, and that as a share of the link's rate
10 TB    how long a node of that size takes at this speed

Each node was lost and rebuilt in turn, and the figures are means. A rebuild is
timed from its first request for packets. Helpers compute, as ssh hosts do.";

pub struct LinkReport {
    /// The link's bytes a second.
    pub rate: f64,
    pub layouts: Vec<Rebuilds>,
}

/// The figures of some rebuilds, taken together.
struct Means {
    /// Rebuilt bytes a second.
    speed: f64,
    setup_seconds: f64,
    helpers: f64,
    read: f64,
    moved: f64,
}

impl Means {
    fn of(rebuilds: &[Rebuild]) -> Self {
        let sum = |figure: fn(&Rebuild) -> f64| rebuilds.iter().map(figure).sum::<f64>();
        let written = sum(|rebuild| rebuild.written as f64);
        Self {
            speed: written / sum(|rebuild| rebuild.time.as_secs_f64()),
            setup_seconds: sum(|rebuild| rebuild.setup.as_secs_f64()) / rebuilds.len() as f64,
            helpers: sum(|rebuild| rebuild.helpers as f64) / rebuilds.len() as f64,
            read: sum(|rebuild| rebuild.read as f64) / written,
            moved: sum(|rebuild| rebuild.carried as f64) / written,
        }
    }

    fn hours_for_large_node(&self) -> f64 {
        (self.setup_seconds + LARGE_NODE_BYTES / self.speed) / 3600.0
    }
}

impl LinkReport {
    fn means(&self) -> impl Iterator<Item = Means> {
        self.layouts.iter().map(|row| Means::of(&row.nodes))
    }

    fn unit(&self) -> Speed {
        Speed::showing_all(self.means().map(|means| means.speed))
    }

    fn title(&self, setting: &Setting<'_>) -> String {
        let link = units::link(self.rate);
        format!(
            "Rebuilding a node through one link of {link}{}",
            setting.without()
        )
    }

    /// The share of the time for which the link carried something.
    fn busy(&self, means: &Means) -> f64 {
        means.speed * means.moved / self.rate
    }

    fn json(&self, rebuilds: &[Rebuild]) -> Value {
        let means = Means::of(rebuilds);
        json!({
            "repair_gbps": means.speed / 1e9,
            "share_of_link": means.speed / self.rate,
            "link_busy": self.busy(&means),
            "hours_for_10tb": means.hours_for_large_node(),
            "setup_seconds": means.setup_seconds,
            "helper_count": means.helpers,
            "read_per_byte": means.read,
            "transferred_per_byte": means.moved,
        })
    }

    /// What a reader needs to understand a figure that is lower than expected.
    fn remarks(&self) -> Vec<String> {
        let names = |applies: &dyn Fn(&Rebuilds) -> bool| {
            let rows = self.layouts.iter().filter(|row| applies(row));
            text::join(rows.map(|row| row.layout))
        };
        let decodes = |rebuild: &Rebuild| rebuild.fallback == Some(Fallback::Decode);
        let mut remarks = Vec::new();
        let decoded = names(&|row| row.nodes.iter().any(decodes));
        if !decoded.is_empty() {
            remarks.push(format!(
                "Rebuilding fell back to a full decode under {decoded}."
            ));
        }
        let idle = names(&|row| self.busy(&Means::of(&row.nodes)) < BUSY);
        if !idle.is_empty() {
            remarks.push(format!(
                "This machine, or too small a --size, left the link idle for over a quarter of \
                 the time under {idle}."
            ));
        }
        remarks
    }
}

impl Report for LinkReport {
    const COLUMNS: &[&str] = &[
        "layout",
        "bytes",
        "overhead",
        "repair_gbps",
        "share_of_link",
        "hours_for_10tb",
        "link_busy",
        "setup_seconds",
        "helper_count",
        "read_per_byte",
        "transferred_per_byte",
    ];

    fn write_tables(&self, out: &mut dyn Write, setting: &Setting<'_>) -> io::Result<()> {
        let place = match &setting.args.dir {
            Some(directory) => quote(directory),
            None => "memory".into(),
        };
        paragraph(out, self.title(setting))?;
        paragraph(out, format!("Nodes in {place}, on {}", setting.machine()))?;
        let unit = self.unit();
        let mut rows = vec![
            text::headings("|||||rebuild|share|hours for"),
            text::headings(&format!(
                "layout|data|space|helpers|moved|{}|of link|10 TB",
                unit.name
            )),
        ];
        rows.extend(self.layouts.iter().zip(self.means()).map(|(row, means)| {
            vec![
                row.layout.to_string(),
                text::short_bytes(row.bytes),
                format!("{:.2}x", row.layout.overhead()),
                units::short((means.helpers * 10.0).round() / 10.0),
                format!("{:.2}x", means.moved),
                units::figure(unit.of(means.speed)),
                format!("{:.1}%", 100.0 * means.speed / self.rate),
                units::figure(means.hours_for_large_node()),
            ]
        }));
        writeln!(out)?;
        text::table(out, "<>>>>>>>", &rows)?;
        writeln!(out, "\n{LEGEND}")?;
        for remark in self.remarks() {
            writeln!(out)?;
            paragraph(out, remark)?;
        }
        Ok(())
    }

    fn kernels(&self) -> Vec<Value> {
        Vec::new()
    }

    fn layouts(&self) -> Vec<Value> {
        let node = |rebuild: &Rebuild| {
            let about = json!({"node": rebuild.node, "fallback": rebuild.fallback.map(json::word)});
            json::merge(about, self.json(std::slice::from_ref(rebuild)))
        };
        let layout = |row: &Rebuilds| {
            let about = json!({
                "layout": row.layout.to_string(),
                "bytes": row.bytes,
                "overhead": row.layout.overhead(),
                "nodes": Vec::from_iter(row.nodes.iter().map(node)),
            });
            json::merge(about, self.json(&row.nodes))
        };
        self.layouts.iter().map(layout).collect()
    }

    fn chart(&self, setting: &Setting<'_>) -> Chart {
        let unit = self.unit();
        let speeds = Panel {
            title: format!("Rebuilt, {} (more is better)", unit.name),
            values: self.means().map(|means| unit.of(means.speed)).collect(),
            limit: Some(Limit {
                value: unit.of(self.rate),
                name: "the link",
            }),
        };
        let hours = Panel {
            title: "Hours for a 10 TB node".into(),
            values: Vec::from_iter(self.means().map(|means| means.hours_for_large_node())),
            limit: None,
        };
        let place = match setting.args.dir {
            Some(_) => "on a disk",
            None => "in memory",
        };
        let mut notes = vec![
            "Means over the nodes. All that the helpers send passes through the link.".into(),
            format!(
                "Measured by lrrc bench with nodes {place}, on {}.",
                setting.machine()
            ),
        ];
        notes.extend(self.remarks());
        Chart {
            title: self.title(setting),
            notes,
            layouts: self.layouts.iter().map(|row| row.layout).collect(),
            panels: vec![speeds, hours],
        }
    }
}
