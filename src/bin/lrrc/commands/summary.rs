//! The end of `encode`, `decode` and `copy`: warnings, the closing line, JSON and the exit code.

use std::path::Path;
use std::time::Instant;

use lrrc::{Error, NodeStatus, NotKept, ObjectKind, Planned, Salvaged, Skipped, TreeReport};
use serde_json::{Value, json};

use super::trouble::{
    LeftOut, failure_json, list, report_failures, warn_of_damage, warn_of_missed,
};
use super::{MOST_LISTED, history};
use crate::console::Console;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::json;
use crate::text::{self, count, printable, quote};

pub struct Summary {
    began: Instant,
    /// Whether the figures are a forecast.
    pub dry_run: bool,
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
            dry_run: false,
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
        let name = name.to_vec();
        self.failed.push(LeftOut { name, failure });
    }

    /// `describe` words the error of an object that failed.
    pub fn add_tree(&mut self, tree: TreeReport, describe: fn(Error) -> Failure) {
        let total = &mut self.total;
        total.files += tree.files;
        total.directories += tree.directories;
        total.symlinks += tree.symlinks;
        total.bytes += tree.bytes;
        total.unchanged += tree.unchanged;
        total.replaced += tree.replaced;
        total.deleted += tree.deleted;
        total.excluded += tree.excluded;
        total.moved += tree.moved;
        total.vanished += tree.vanished;
        total.emptied.extend(tree.emptied);
        total.warnings.extend(tree.warnings);
        total.superseded += tree.superseded;
        total.not_kept += tree.not_kept;
        total.unlisted |= tree.unlisted;
        total.planned.extend(tree.planned);
        total.salvaged.extend(tree.salvaged);
        total.away.extend(tree.away);
        total.problems.extend(tree.problems);
        self.add_missed(tree.missed);
        for Skipped { name, error, .. } in tree.failed {
            let failure = describe(error);
            self.failed.push(LeftOut { name, failure });
        }
        for Skipped { name, error, .. } in tree.ignored {
            let failure = error.into();
            self.ignored.push(LeftOut { name, failure });
        }
    }

    /// Lists the changes of a dry run.
    pub fn print_planned(&self, console: &Console) -> Result<()> {
        console.print(|out| {
            self.total.planned.iter().try_for_each(|change| {
                let name = printable(&String::from_utf8_lossy(change.name()));
                writeln!(out, "{:<7}  {name}", action(change))
            })
        })
    }

    pub fn planned_json(&self) -> Value {
        json::list(&self.total.planned, |change| {
            json::merge(
                json::named(change.name()),
                json!({"action": action(change)}),
            )
        })
    }

    pub fn failed_json(&self) -> Value {
        json::list(&self.failed, failure_json)
    }

    /// `verb` opens the closing line, and `more` holds the command's own JSON keys.
    pub fn finish(
        self,
        context: &Context,
        verb: &str,
        stores: Stores,
        more: Value,
    ) -> Result<Exit> {
        let console = &context.console;
        let total = &self.total;
        let time = self.began.elapsed();
        context.tell_notices();
        let exit = self.report_trouble(console, &stores);
        let failures = self.failed.iter().map(|entry| &entry.failure.message);
        let mut causes = failures.chain(total.missed.iter().map(|node| &node.detail));
        if causes.any(|cause| history::blames_room(cause))
            && let Some(advice) = history::advice_for_full_store(context)
        {
            console.warn(advice);
        }
        let written = self.written();
        let size = text::bytes(total.bytes);
        console.say(if self.dry_run {
            format!("{verb} {written}: {size}")
        } else {
            format!(
                "{verb} {written}: {size} in {:.2} s, {}, kernel {}",
                time.as_secs_f64(),
                text::rate(total.bytes, time),
                context.kernel,
            )
        });
        for line in self.details() {
            console.say(line);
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
            "complete": self.failed.is_empty() && total.is_complete(),
            "ignored": json::list(&self.ignored, failure_json),
            "missed": json::list(&total.missed, json::node),
            "problems": json::list(&total.problems, json::problem),
        });
        let figures = json::merge(figures, more);
        console.json(&json::with_long_list(
            figures,
            "failed",
            &self.failed,
            failure_json,
        ))?;
        Ok(exit)
    }

    pub fn report_trouble(&self, console: &Console, stores: &Stores) -> Exit {
        let total = &self.total;
        warn_of_damage(console, total, stores.read);
        for warning in &total.warnings {
            console.warn(warning);
        }
        let tell_of_emptied = |name: &Vec<u8>| {
            let what = if name.ends_with(b"/") {
                "all that the store had in it"
            } else {
                "the content that the store had"
            };
            let verb = if self.dry_run { "would go" } else { "has gone" };
            console.warn(format!(
                "{:?} is empty now, so {what} {verb}",
                String::from_utf8_lossy(name)
            ));
        };
        list(&total.emptied, tell_of_emptied, |rest| console.warn(rest));
        let mut exit = warn_of_missed(console, &total.missed, stores.written);
        list(
            &self.ignored,
            |entry| console.warn(&entry.failure.message),
            |rest| console.warn(rest),
        );
        exit = exit.max(report_failures(console, &self.failed));
        let tell_of_zeros = |Salvaged { name, lost, .. }: &Salvaged| {
            let lost = text::ranges(lost, MOST_LISTED);
            console.error(format!(
                "{name:?}: {lost} cannot be recovered, and were written as zeros"
            ));
        };
        list(&total.salvaged, tell_of_zeros, |rest| console.error(rest));
        if total.unlisted {
            let store = quote(stores.read);
            console.error(format!(
                "{store} may hold more than the nodes at hand can name; see `lrrc status {store}`"
            ));
        }
        if total.is_complete() {
            exit
        } else {
            Exit::Lost
        }
    }

    /// `3 files, 1 directory`.
    pub fn written(&self) -> String {
        let total = &self.total;
        let mut kinds = vec![count(total.files, "file")];
        if total.directories > 0 {
            kinds.push(count(total.directories, "directory"));
        }
        if total.symlinks > 0 {
            kinds.push(count(total.symlinks, "link"));
        }
        text::join(kinds)
    }

    /// A line for each other thing that happened.
    fn details(&self) -> Vec<String> {
        let total = &self.total;
        let mut lines = Vec::new();
        if let Some(objects) = count_if_any(total.replaced, "stored object") {
            let replaced = if self.dry_run {
                "would replace"
            } else {
                "replaced"
            };
            lines.push(format!("{replaced} {objects}"));
        }
        if let Some(objects) = count_if_any(total.deleted, "object") {
            let deleted = if self.dry_run {
                "would delete"
            } else {
                "deleted"
            };
            lines.push(format!(
                "{deleted} {objects} that had gone from the directory"
            ));
        }
        if let Some(files) = count_if_any(total.moved, "file") {
            lines.push(format!(
                "kept the stored content of {files} that had only moved"
            ));
        }
        if let Some(entries) = count_if_any(total.vanished, "entry") {
            lines.push(format!("{entries} went while the directory was being read"));
        }
        if let Some(entries) = count_if_any(total.unchanged, "unchanged entry") {
            lines.push(format!("skipped {entries}"));
        }
        if let Some(entries) = count_if_any(total.excluded, "entry") {
            lines.push(format!("excluded {entries}"));
        }
        if let Some(entries) = count_if_any(total.superseded, "older entry") {
            lines.push(format!(
                "left out {entries}: a newer file or directory has the path, \
                 and `encode --delete` removes the older"
            ));
        }
        lines.extend(describe_not_kept(total.not_kept));
        if let Some(entries) = count_if_any(self.failed.len(), "entry") {
            lines.push(format!("{entries} failed"));
        }
        if self.dry_run {
            lines.push("nothing was written; leave out --dry-run to do it".into());
        }
        lines
    }
}

fn count_if_any(number: usize, noun: &str) -> Option<String> {
    (number > 0).then(|| count(number, noun))
}

fn describe_not_kept(not_kept: NotKept) -> Option<String> {
    let mut losses = Vec::new();
    if let Some(files) = count_if_any(not_kept.hard_links, "file") {
        losses.push(format!("the hard links of {files}"));
    }
    if let Some(entries) = count_if_any(not_kept.owners, "entry") {
        losses.push(format!("the owners of {entries}"));
    }
    if let Some(entries) = count_if_any(not_kept.extended_attributes, "entry") {
        losses.push(format!("the extended attributes of {entries}"));
    }
    if losses.is_empty() {
        return None;
    }
    let losses = text::join(losses);
    Some(format!(
        "not kept: {losses}; pipe `tar` into lrrc to keep those"
    ))
}

fn action(change: &Planned) -> &'static str {
    match change {
        Planned::Add(_) => "add",
        Planned::Delete(_) => "delete",
        _ => "replace",
    }
}
