//! The end of `encode`, `decode` and `copy`: warnings, the closing line, JSON and the exit code.

use std::path::Path;
use std::time::Instant;

use lrrc::{Error, NodeStatus, ObjectKind, Planned, Problem, ProblemKind, Salvaged, TreeReport};
use serde_json::{Value, json};

use super::{MOST_LISTED, history};
use crate::console::Console;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result, blames_file_limit};
use crate::json::{self, Long, With};
use crate::text::{self, count, printable, quote};

/// The name of an object that was left out, and why.
pub type LeftOut = (Vec<u8>, Failure);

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
        (self.failed).extend(tree.failed.into_iter().map(|s| (s.name, describe(s.error))));
        (self.ignored).extend(tree.ignored.into_iter().map(|s| (s.name, s.error.into())));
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
        let (console, total, time) = (&context.console, &self.total, self.began.elapsed());
        context.tell_notices();
        let exit = self.report_trouble(console, &stores);
        let causes = self.failed.iter().map(|(_, failure)| &failure.message);
        if causes
            .chain(total.missed.iter().map(|node| &node.detail))
            .any(|cause| history::blames_room(cause))
        {
            history::advice_for_full_store(context).inspect(|advice| console.warn(advice));
        }
        let (written, size) = (self.written(), text::bytes(total.bytes));
        console.say(match self.dry_run {
            true => format!("{verb} {written}: {size}"),
            false => format!(
                "{verb} {written}: {size} in {:.2} s, {}, kernel {}",
                time.as_secs_f64(),
                text::rate(total.bytes, time),
                context.kernel,
            ),
        });
        self.details().for_each(|line| console.say(line));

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
        let failed = Long(&self.failed, failure_json);
        console.json(&With(json::merge(figures, more), "failed", failed))?;
        Ok(exit)
    }

    pub fn report_trouble(&self, console: &Console, stores: &Stores) -> Exit {
        let total = &self.total;
        warn_of_damage(console, total, stores.read);
        total
            .warnings
            .iter()
            .for_each(|warning| console.warn(warning));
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
            |(_, failure)| console.warn(&failure.message),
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
        let others = [(total.directories, "directory"), (total.symlinks, "link")];
        let others = others.into_iter().filter(|(number, _)| *number > 0);
        let kinds = [(total.files, "file")].into_iter().chain(others);
        text::join(kinds.map(|(number, noun)| count(number, noun)))
    }

    /// A line for each other thing that happened.
    fn details(&self) -> impl Iterator<Item = String> {
        let (total, not_kept) = (&self.total, self.total.not_kept);
        let line = |number, before: &str, noun, after: &str| {
            (number > 0).then(|| format!("{before}{}{after}", count(number, noun)))
        };
        let (replaced, deleted) = match self.dry_run {
            true => ("would replace ", "would delete "),
            false => ("replaced ", "deleted "),
        };
        let losses = [
            line(not_kept.hard_links, "the hard links of ", "file", ""),
            line(not_kept.owners, "the owners of ", "entry", ""),
            line(
                not_kept.extended_attributes,
                "the extended attributes of ",
                "entry",
                "",
            ),
        ];
        let losses = text::join(losses.iter().flatten());
        let superseded =
            ": a newer file or directory has the path, and `encode --delete` removes the older";
        let lines = [
            line(total.replaced, replaced, "stored object", ""),
            line(
                total.deleted,
                deleted,
                "object",
                " that had gone from the directory",
            ),
            line(
                total.moved,
                "kept the stored content of ",
                "file",
                " that had only moved",
            ),
            line(
                total.vanished,
                "",
                "entry",
                " went while the directory was being read",
            ),
            line(total.unchanged, "skipped ", "unchanged entry", ""),
            line(total.excluded, "excluded ", "entry", ""),
            line(total.superseded, "left out ", "older entry", superseded),
            (!losses.is_empty())
                .then(|| format!("not kept: {losses}; pipe `tar` into lrrc to keep those")),
            line(self.failed.len(), "", "entry", " failed"),
            self.dry_run
                .then(|| "nothing was written; leave out --dry-run to do it".into()),
        ];
        lines.into_iter().flatten()
    }
}

fn action(change: &Planned) -> &'static str {
    match change {
        Planned::Add(_) => "add",
        Planned::Delete(_) => "delete",
        _ => "replace",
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
    list(
        failed,
        |(_, failure)| console.error(&failure.message),
        |rest| console.error(rest),
    );
    let exits = failed
        .iter()
        .map(|(_, failure)| failure.exit.max(Exit::Failed));
    exits.max().unwrap_or(Exit::Done)
}

/// Shows the first entries, and then says how many are left.
fn list<T>(entries: &[T], show: impl Fn(&T), say: impl Fn(String)) {
    entries.iter().take(MOST_LISTED).for_each(show);
    if let rest @ 1.. = entries.len().saturating_sub(MOST_LISTED) {
        say(format!("and {rest} more; --json lists them all"));
    }
}

pub fn warn_of_missed(console: &Console, missed: &[NodeStatus], store: &Path) -> Exit {
    if missed.is_empty() {
        return Exit::Done;
    }
    missed.iter().for_each(|status| console.warn(status));
    console.warn(format!(
        "the other nodes are up to date, but redundancy is reduced until you run `lrrc repair {}`",
        quote(store)
    ));
    if missed.iter().any(|node| blames_file_limit(&node.detail)) {
        console.error(
            "too few files can be open to reach every node; raise the limit with `ulimit -n`",
        );
        return Exit::Failed;
    }
    Exit::Degraded
}

fn warn_of_damage(console: &Console, read: &TreeReport, store: &Path) {
    for problem in &read.problems {
        let Problem { node, kind, .. } = problem;
        let away = read.away.iter().find(|status| status.node == *node);
        console.warn(match (away, kind, problem.bad_packets as usize) {
            (Some(status), _, 0) => status.to_string(),
            (_, ProblemKind::Unavailable, _) => format!("node {node} is unavailable"),
            (_, _, 0) => format!("node {node}: a shard is {kind}"),
            (_, _, bad) => format!(
                "node {node}: a shard is {kind}, with {}",
                count(bad, "bad packet")
            ),
        });
    }
    if !read.problems.is_empty() {
        let store = quote(store);
        console.warn(format!("redundancy is reduced; run `lrrc repair {store}`"));
    }
}
