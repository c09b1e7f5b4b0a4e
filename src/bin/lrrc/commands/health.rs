//! The report that `verify` and `status` print.

use std::io::{self, Write};

use lrrc::{Health, NodeHealth, NodeState, NodeStatus, ObjectHealth, Store};
use serde_json::{Value, json};

use super::MOST_LISTED;
use super::history;
use super::losses::{self, describe, has_damage, is_lost};
use super::sharing::Margin;
use super::warnings::Warning;
use super::{node_table, pool};
use crate::console::Console;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result, blames_file_limit};
use crate::json;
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
        let console = &context.console;
        let health = self.health;
        let details = self.statuses().map(|status| &status.detail);
        let mut causes = health.notes.iter().chain(details);
        if let Some(cause) = causes.find(|cause| blames_file_limit(cause)) {
            return Err(Failure::new(Exit::Failed, "io", cause));
        }
        let exit = if !health.is_recoverable() {
            Exit::Lost
        } else if health.is_healthy() {
            Exit::Done
        } else {
            Exit::Degraded
        };
        let has_failed_strictly = self.strict && !self.warnings.is_empty();
        // A scheduled check with --quiet speaks only when something is wrong.
        if console.quiet && exit == Exit::Done {
            for warning in &self.warnings {
                if self.strict || warning.kind == "read_only" {
                    console.warn(&warning.message);
                }
            }
        } else {
            console.print(|out| {
                self.write_nodes(out, console)?;
                self.write_objects(out)?;
                self.closing(exit)
                    .iter()
                    .try_for_each(|line| paragraph(out, line))
            })?;
        }
        health.notes.iter().for_each(|note| console.warn(note));
        console.json(&json::with_long_list(
            self.json(),
            "objects",
            &health.objects,
            json::object,
        ))?;
        Ok(if has_failed_strictly {
            exit.max(Exit::Degraded)
        } else {
            exit
        })
    }

    fn write_nodes(&self, out: &mut dyn Write, console: &Console) -> io::Result<()> {
        let health = self.health;
        let layout = self.store.layout();
        let objects = count(health.objects_checked, "object");
        let size = text::bytes(health.content_bytes);
        paragraph(
            out,
            format!("{}: layout {layout}, {objects}, {size}", self.path),
        )?;
        let table = match self.view {
            View::Nodes => node_table::states_and_use(&health.nodes)?,
            View::Objects => node_table::states(&health.nodes)?,
        };
        write!(out, "\n{table}\n")?;
        for status in self.troubled() {
            let detail = console.with_store_named(&status.detail);
            paragraph(out, format!("node {}: {detail}", status.node))?;
        }
        Ok(())
    }

    /// The lost objects first, and none whose only trouble is a node that is not there.
    fn write_objects(&self, out: &mut dyn Write) -> io::Result<()> {
        let is_shown = |object: &&ObjectHealth| {
            if is_lost(object) {
                has_damage(object) || !self.has_node_in(NodeState::Unreachable)
            } else {
                has_damage(object) && self.view == View::Objects
            }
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
        let leftovers = self.health.leftover_files;
        let store = &self.path;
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
        let health = self.health;
        let store = &self.path;
        let margin = match health.bearable_losses {
            Some(0) | None => "the next loss may lose data".to_owned(),
            Some(losses) => format!("any {} can be lost", count(losses, "more node")),
        };
        let absent = losses::absent(self.statuses());
        let lost = health.objects.iter().filter(|object| is_lost(object));
        let what = match lost.count() {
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
                let troubled = Vec::from_iter(self.troubled().map(|status| status.node));
                let first = if troubled.is_empty() {
                    String::new()
                } else {
                    format!("see to {} as above, and ", text::nodes(&troubled))
                };
                let then = if self.has_node_in(NodeState::Retired) {
                    "finish the removal".to_owned()
                } else {
                    format!("run `lrrc repair {store}`")
                };
                format!("degraded: all is readable, and {margin}; {first}{then}")
            }
            // What an unreachable node holds may well be sound.
            _ if self.has_node_in(NodeState::Unreachable) => {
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
        self.statuses()
            .filter(|status| !status.detail.is_empty() && status.state != NodeState::Retired)
    }

    fn has_node_in(&self, state: NodeState) -> bool {
        self.statuses().any(|status| status.state == state)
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
        let warning = |warning: &Warning| {
            json!({
                "kind": warning.kind,
                "nodes": warning.nodes,
                "message": warning.message,
            })
        };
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
