//! The report that `verify` and `status` print.

use std::io::{self, Write};

use lrrc::{Health, NodeHealth, NodeState, NodeStatus, ObjectHealth, Store};
use serde_json::{Value, json};

use super::MOST_LISTED;
use super::history;
use super::losses::{self, describe, has_damage, is_lost};
use super::pool;
use super::sharing::Margin;
use super::warnings::Warning;
use crate::console::Console;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result, blames_file_limit};
use crate::json::{self, Long, With};
use crate::text::{self, count, paragraph};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum View {
    /// Each node's space and history, and of the objects only those that are lost.
    Nodes,
    /// Every object with a problem.
    Objects,
}

pub struct Report<'a> {
    pub store: &'a Store,
    /// The store as it would be typed.
    pub path: String,
    pub health: &'a Health,
    pub quick: bool,
    pub view: View,
    pub warnings: Vec<Warning>,
    /// Whether a warning counts as something wrong.
    pub strict: bool,
}

impl Report<'_> {
    pub fn show(&self, context: &Context) -> Result<Exit> {
        let (console, health) = (&context.console, self.health);
        let details = self.statuses().map(|status| &status.detail);
        if let Some(cause) = health
            .notes
            .iter()
            .chain(details)
            .find(|text| blames_file_limit(text))
        {
            return Err(Failure::new(Exit::Failed, "io", cause));
        }
        let exit = match (health.is_recoverable(), health.is_healthy()) {
            (false, _) => Exit::Lost,
            (true, false) => Exit::Degraded,
            (true, true) => Exit::Done,
        };
        let has_failed_strictly = self.strict && !self.warnings.is_empty();
        // A scheduled check with --quiet speaks only when something is wrong.
        if !(console.quiet && exit == Exit::Done) {
            console.print(|out| {
                self.write_nodes(out, console)?;
                self.write_objects(out)?;
                (self.closing(exit).iter()).try_for_each(|line| paragraph(out, line))
            })?;
        } else {
            let told = self
                .warnings
                .iter()
                .filter(|warning| self.strict || warning.kind == "read_only");
            told.for_each(|warning| console.warn(&warning.message));
        }
        health.notes.iter().for_each(|note| console.warn(note));
        let objects = Long(&health.objects, json::object);
        console.json(&With(self.json(), "objects", objects))?;
        Ok(if has_failed_strictly {
            exit.max(Exit::Degraded)
        } else {
            exit
        })
    }

    fn write_nodes(&self, out: &mut dyn Write, console: &Console) -> io::Result<()> {
        let (health, layout) = (self.health, self.store.layout());
        let objects = count(health.objects_checked, "object");
        let size = text::bytes(health.content_bytes);
        paragraph(
            out,
            format!("{}: layout {layout}, {objects}, {size}", self.path),
        )?;
        let has = |is_set: fn(&NodeHealth) -> bool| usize::from(health.nodes.iter().any(is_set));
        let zone = &ZONE[..has(|node| node.zone.is_some())];
        let capacity = &CAPACITY[..has(|node| node.capacity.is_some())];
        let (space, history) = USE.split_at(2);
        let all = self.table(&[&STATE, space, capacity, history, zone, &PLACE])?;
        let fits = all.lines().all(|line| line.chars().count() <= text::WIDTH);
        match self.view {
            View::Nodes if fits => write!(out, "\n{all}\n")?,
            View::Nodes => {
                let (first, second) = (
                    self.table(&[&STATE, &PLACE])?,
                    self.table(&[&STATE[..1], space, capacity, history, zone])?,
                );
                write!(out, "\n{first}\n{second}\n")?;
            }
            View::Objects => write!(out, "\n{}\n", self.table(&[&STATE, &PLACE])?)?,
        }
        self.troubled().try_for_each(|status| {
            paragraph(
                out,
                format!(
                    "node {}: {}",
                    status.node,
                    console.with_store_named(&status.detail)
                ),
            )
        })
    }

    fn table(&self, groups: &[&[Column]]) -> io::Result<String> {
        let columns = groups.concat();
        let headings = Vec::from_iter(columns.iter().map(|(heading, ..)| heading.to_string()));
        let row = |node| Vec::from_iter(columns.iter().map(|(.., cell)| cell(node)));
        let rows = [headings]
            .into_iter()
            .chain(self.health.nodes.iter().map(row));
        let alignment = String::from_iter(columns.iter().map(|(_, side, _)| side));
        let mut table = Vec::new();
        text::table(&mut table, &alignment, &Vec::from_iter(rows))?;
        Ok(String::from_utf8_lossy(&table).into_owned())
    }

    /// The lost objects first, and none whose only trouble is a node that is not there.
    fn write_objects(&self, out: &mut dyn Write) -> io::Result<()> {
        let is_shown = |object: &&ObjectHealth| match is_lost(object) {
            true => has_damage(object) || !self.has_unreachable(),
            false => has_damage(object) && self.view == View::Objects,
        };
        let mut objects = Vec::from_iter(self.health.objects.iter().filter(is_shown));
        objects.sort_by_key(|object| object.bearable_losses);
        for object in objects.iter().take(MOST_LISTED) {
            paragraph(out, describe(object))?;
        }
        match objects.len().saturating_sub(MOST_LISTED) {
            0 => Ok(()),
            rest => writeln!(out, "and {rest} more; --json lists them all"),
        }
    }

    fn closing(&self, exit: Exit) -> Vec<String> {
        let (leftovers, store) = (self.health.leftover_files, &self.path);
        let mut lines = vec![self.verdict(exit)];
        lines.extend(self.warnings.iter().map(|warning| warning.message.clone()));
        lines.extend(pool::zones(self.health, store));
        lines.extend(self.margin().lines());
        if self.view == View::Nodes && exit != Exit::Lost {
            lines.extend(pool::room(self.health, store));
            lines.extend(history::room(self.health));
        }
        lines.extend(pool::unfinished(self.health, self.store.layout(), store));
        if leftovers > 0 {
            let files = count(leftovers, "file");
            lines.push(format!(
                "`lrrc repair {store}` removes {files} of old or unfinished writes"
            ));
        }
        if self.quick {
            lines.push(format!(
                "packets were not read; `lrrc verify {store}` checks every byte"
            ));
        }
        lines
    }

    fn verdict(&self, exit: Exit) -> String {
        let (health, store) = (self.health, &self.path);
        let margin = match health.bearable_losses {
            Some(0) | None => "the next loss may lose data".to_owned(),
            Some(losses) => format!("any {} can be lost", count(losses, "more node")),
        };
        let absent = losses::absent(self.statuses());
        let what = match health
            .objects
            .iter()
            .filter(|object| is_lost(object))
            .count()
        {
            0 if absent.is_empty() => "the nodes cannot tell all that is stored".to_owned(),
            0 => "too few nodes are at hand to tell what is stored".to_owned(),
            lost => format!(
                "{} cannot be read from the nodes at hand",
                count(lost, "object")
            ),
        };
        match exit {
            Exit::Done => format!("healthy: {margin}"),
            Exit::Degraded => {
                // A plain repair leaves some nodes alone, and their own lines say what they need.
                let first = match Vec::from_iter(self.troubled().map(|status| status.node)) {
                    none if none.is_empty() => String::new(),
                    nodes => format!("see to {} as above, and ", text::nodes(&nodes)),
                };
                let then = if self.statuses().any(|s| s.state == NodeState::Retired) {
                    "finish the removal".to_owned()
                } else {
                    format!("run `lrrc repair {store}`")
                };
                format!("degraded: all is readable, and {margin}; {first}{then}")
            }
            // What an unreachable node holds may well be sound.
            _ if self.has_unreachable() => {
                format!("unavailable: {what}; mend the causes above, and look again")
            }
            _ => format!("unrecoverable: {what}; {}", losses::advice(&absent, store)),
        }
    }

    fn statuses(&self) -> impl Iterator<Item = &NodeStatus> {
        self.health.nodes.iter().map(|node| &node.status)
    }

    /// The nodes that get a line of their own. One line tells of all that are being removed.
    fn troubled(&self) -> impl Iterator<Item = &NodeStatus> {
        (self.statuses()).filter(|s| !s.detail.is_empty() && s.state != NodeState::Retired)
    }

    fn has_unreachable(&self) -> bool {
        (self.statuses()).any(|status| status.state == NodeState::Unreachable)
    }

    fn margin(&self) -> Margin<'_> {
        Margin {
            sharing: &self.health.sharing,
            nodes: self.health.nodes.len(),
            bearable_losses: self.health.bearable_losses,
            zones: Some(self.health),
        }
    }

    fn json(&self) -> Value {
        let health = self.health;
        let node = |node: &NodeHealth| {
            let counts = json!({
                "missing": node.missing,
                "stale": node.stale,
                "damaged": node.damaged,
                "uncommitted": node.uncommitted,
                "used_bytes": node.used_bytes,
                "free_bytes": node.free_bytes,
                "zone": node.zone,
                "capacity": node.capacity,
                "leaving": node.is_leaving,
                "read_only": node.read_only,
                "packets_healed": node.packets_healed,
                "packets_healed_lately": node.packets_healed_lately,
                "last_scrub": node.last_scrub.map(json::time),
            });
            json::merge(json::node(&node.status), counts)
        };
        let warning = |Warning {
                           kind,
                           nodes,
                           message,
                       }: &Warning| json!({"kind": kind, "nodes": nodes, "message": message});
        let figures = json!({
            "store_id": self.store.id(),
            "layout": self.store.layout().to_string(),
            "healthy": health.is_healthy() && health.is_recoverable(),
            "recoverable": health.is_recoverable(),
            "bearable_losses": health.bearable_losses,
            "bearable_zones": health.bearable_zones,
            "max_away": health.max_away,
            "usable_free_bytes": health.usable_free_bytes,
            "rebalance_gain_bytes": health.rebalance_gain_bytes,
            "unconverted_bytes": health.unconverted_bytes,
            "packets_checked": !self.quick,
            "objects_checked": health.objects_checked,
            "content_bytes": health.content_bytes,
            "kept_versions": health.kept_versions,
            "kept_bytes": health.kept_bytes,
            "warnings": json::list(&self.warnings, warning),
            "bytes_read": health.bytes_read,
            "leftover_files": health.leftover_files,
            "nodes": json::list(&health.nodes, node),
            "notes": ([self.store.warnings(), &health.notes].concat()),
        });
        json::merge(figures, self.margin().json())
    }
}

/// A heading, the side that the column is aligned to, and a node's cell.
type Column = (&'static str, char, fn(&NodeHealth) -> String);

const STATE: [Column; 3] = [
    ("node", '>', |node| node.status.node.to_string()),
    ("state", '<', |node| match node.status.state {
        NodeState::Online if node.is_leaving => "leaving".into(),
        state => state.to_string(),
    }),
    ("shards", '<', shards),
];

const USE: [Column; 4] = [
    ("used", '>', |node| {
        if_read(node, text::short_bytes(node.used_bytes))
    }),
    ("free", '>', |node| {
        node.free_bytes.map_or("-".into(), text::short_bytes)
    }),
    ("healed", '>', |node| {
        if_read(node, node.packets_healed.to_string())
    }),
    ("scrubbed", '<', |node| {
        if_read(node, node.last_scrub.map_or("never".into(), text::ago))
    }),
];

const CAPACITY: [Column; 1] = [("capacity", '>', |node| {
    node.capacity.map_or("-".into(), text::short_bytes)
})];

const ZONE: [Column; 1] = [("zone", '<', |node| {
    node.zone.as_deref().map_or("-".into(), text::printable)
})];

const PLACE: [Column; 1] = [("location", '<', |node| {
    text::printable(&node.status.location)
})];

/// Nothing is known of a node that could not be read.
fn if_read(node: &NodeHealth, cell: String) -> String {
    match node.status.state {
        NodeState::Online | NodeState::Unmarked | NodeState::Unconfirmed => cell,
        _ => "-".into(),
    }
}

fn shards(node: &NodeHealth) -> String {
    let counts = [
        (node.missing, "missing"),
        (node.stale, "stale"),
        (node.damaged, "damaged"),
        (node.uncommitted, "uncommitted"),
    ];
    let found = counts.iter().filter(|(number, _)| *number > 0);
    match text::join(found.map(|(number, what)| format!("{number} {what}"))) {
        none if none.is_empty() => if_read(node, "ok".into()),
        trouble => trouble,
    }
}
