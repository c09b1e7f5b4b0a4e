//! The end of `encode`, `decode` and `copy`: warnings, the closing line, JSON and the exit code.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Instant;

use lrrc::{Error, NodeId, NodeStatus, ObjectKind, Problem, ProblemKind, TreeReport};
use serde_json::{Value, json};

use super::MOST_LISTED;
use crate::console::Console;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::json::{self, Long, With};
use crate::text::{self, count, quote};

/// The name of an object that was left out, and why.
pub type LeftOut = (Vec<u8>, Failure);

pub struct Summary {
    began: Instant,
    /// Its lists of skipped objects stay empty: those are in `failed` and `ignored`.
    pub total: TreeReport,
    failed: Vec<LeftOut>,
    ignored: Vec<LeftOut>,
}

/// The stores that a command read and wrote, for the advice to repair them.
pub struct Stores<'a> {
    pub read: &'a Path,
    pub written: &'a Path,
}

impl<'a> Stores<'a> {
    pub fn one(store: &'a Path) -> Self {
        Self {
            read: store,
            written: store,
        }
    }
}

impl Summary {
    pub fn start() -> Self {
        Self {
            began: Instant::now(),
            total: TreeReport::default(),
            failed: Vec::new(),
            ignored: Vec::new(),
        }
    }

    pub fn add(&mut self, kind: ObjectKind, bytes: u64) {
        match kind {
            ObjectKind::Symlink => self.total.symlinks += 1,
            _ => self.total.files += 1,
        }
        self.total.bytes += bytes;
    }

    pub fn add_missed(&mut self, missed: Vec<NodeStatus>) {
        let all = &mut self.total.missed;
        all.extend(missed);
        all.sort_by_key(|status| status.node);
        all.dedup_by_key(|status| status.node);
    }

    pub fn add_failure(&mut self, name: &[u8], failure: Failure) {
        self.failed.push((name.to_vec(), failure));
    }

    /// `describe` words the error of an object that failed.
    pub fn add_tree(&mut self, tree: TreeReport, describe: fn(Error) -> Failure) {
        let total = &mut self.total;
        total.files += tree.files;
        total.directories += tree.directories;
        total.symlinks += tree.symlinks;
        total.bytes += tree.bytes;
        total.unchanged += tree.unchanged;
        total.unlisted |= tree.unlisted;
        total.problems.extend(tree.problems);
        self.add_missed(tree.missed);
        (self.failed).extend(tree.failed.into_iter().map(|s| (s.name, describe(s.error))));
        (self.ignored).extend(tree.ignored.into_iter().map(|s| (s.name, s.error.into())));
    }

    /// `verb` opens the closing line, and `more` holds the command's own JSON keys.
    pub fn finish(
        self,
        context: &Context,
        verb: &str,
        stores: Stores,
        more: Value,
    ) -> Result<Exit> {
        let (console, total, time) = (&context.console, &self.total, self.began.elapsed());
        warn_of_damage(console, &total.problems, stores.read);
        let mut exit = warn_of_missed(console, &total.missed, stores.written);
        list(&self.ignored, |message| console.warn(message));
        exit = exit.max(report_failures(console, &self.failed));
        if total.unlisted {
            let store = quote(stores.read);
            console.error(format!(
                "{store} may hold more than the nodes at hand can name; see `lrrc status {store}`"
            ));
            exit = Exit::Lost;
        }

        let others = [(total.directories, "directory"), (total.symlinks, "link")];
        let others = others.iter().filter(|(number, _)| *number > 0);
        let written = [(total.files, "file")]
            .iter()
            .chain(others)
            .copied()
            .collect::<Vec<_>>();
        console.say(format!(
            "{verb} {}: {} in {:.2} s, {}, kernel {}",
            text::join(written.iter().map(|&(number, noun)| count(number, noun))),
            text::bytes(total.bytes),
            time.as_secs_f64(),
            text::rate(total.bytes, time),
            context.kernel,
        ));
        if total.unchanged > 0 {
            console.say(format!(
                "skipped {}",
                count(total.unchanged, "unchanged entry")
            ));
        }
        if !self.failed.is_empty() {
            console.say(format!("{} failed", count(self.failed.len(), "entry")));
        }

        let figures = json!({
            "files": total.files,
            "directories": total.directories,
            "symlinks": total.symlinks,
            "unchanged": total.unchanged,
            "bytes": total.bytes,
            "seconds": time.as_secs_f64(),
            "gbps": text::gbps(total.bytes, time),
            "kernel": context.kernel.name(),
            "complete": self.failed.is_empty() && !total.unlisted,
            "ignored": json::list(&self.ignored, failure_json),
            "missed": json::list(&total.missed, json::node),
            "problems": json::list(&total.problems, json::problem),
        });
        let failed = Long(&self.failed, failure_json);
        console.json(&With(json::merge(figures, more), "failed", failed))?;
        Ok(exit)
    }
}

pub fn failure_json((name, failure): &LeftOut) -> Value {
    json::merge(
        json::named(name),
        json!({"error": failure.message, "kind": failure.kind}),
    )
}

/// Prints the objects that failed while others went on. That is never wrong usage.
pub fn report_failures(console: &Console, failed: &[LeftOut]) -> Exit {
    list(failed, |message| console.error(message));
    let exits = failed
        .iter()
        .map(|(_, failure)| failure.exit.max(Exit::Failed));
    exits.max().unwrap_or(Exit::Done)
}

fn list(entries: &[LeftOut], print: impl Fn(&str)) {
    let shown = entries.iter().take(MOST_LISTED);
    shown.for_each(|(_, failure)| print(&failure.message));
    if let rest @ 1.. = entries.len().saturating_sub(MOST_LISTED) {
        print(&format!("and {rest} more; --json lists them all"));
    }
}

pub fn warn_of_missed(console: &Console, missed: &[NodeStatus], store: &Path) -> Exit {
    if missed.is_empty() {
        return Exit::Done;
    }
    missed.iter().for_each(|status| console.warn(status));
    console.warn(format!(
        "the change is made, but redundancy is reduced until you run `lrrc repair {}`",
        quote(store)
    ));
    Exit::Degraded
}

fn warn_of_damage(console: &Console, problems: &[Problem], store: &Path) {
    for Problem {
        node,
        kind,
        bad_packets,
        ..
    } in problems
    {
        console.warn(match (kind, *bad_packets as usize) {
            (ProblemKind::Unavailable, _) => format!("node {node} is unavailable"),
            (_, 0) => format!("node {node}: a shard is {kind}"),
            (_, bad) => format!(
                "node {node}: a shard is {kind}, with {}",
                count(bad, "bad packet")
            ),
        });
    }
    if !problems.is_empty() {
        let store = quote(store);
        console.warn(format!("redundancy is reduced; run `lrrc repair {store}`"));
    }
}

/// `missing on nodes 1, 2; damaged on node 3 (2 bad packets)`.
pub fn describe_problems(problems: &[Problem]) -> String {
    let mut kinds: BTreeMap<ProblemKind, (Vec<NodeId>, usize)> = BTreeMap::new();
    for problem in problems {
        let (nodes, bad) = kinds.entry(problem.kind).or_default();
        nodes.push(problem.node);
        *bad += problem.bad_packets as usize;
    }
    let parts = kinds.iter().map(|(kind, (nodes, bad))| match bad {
        0 => format!("{kind} on {}", text::nodes(nodes)),
        _ => format!(
            "{kind} on {} ({})",
            text::nodes(nodes),
            count(*bad, "bad packet")
        ),
    });
    Vec::from_iter(parts).join("; ")
}
