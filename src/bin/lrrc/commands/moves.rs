//! `lrrc node remove`, `lrrc rebalance` and `lrrc convert`, which move shards and report alike.

use std::time::{Duration, Instant};

use lrrc::{Layout, MoveOptions, MoveReport, NodeId, Store};
use serde_json::{Value, json};

use crate::args::{Convert, NodeRemove, Pace, Rebalance};
use crate::console::Console;
use crate::context::Context;
use crate::exit::{Exit, Result};
use crate::text::{self, bytes, count, quote};
use crate::{json, process};

pub fn remove(args: &NodeRemove, context: &Context) -> Result<Exit> {
    let mut nodes = [&args.nodes[..], &args.more_nodes].concat();
    nodes.sort();
    nodes.dedup();
    let store = context.open(&args.store, None)?;
    Job::Remove(nodes).run(&store, &quote(&args.store), &args.pace, context)
}

pub fn rebalance(args: &Rebalance, context: &Context) -> Result<Exit> {
    let store = context.open(&args.store, None)?;
    Job::Rebalance.run(&store, &quote(&args.store), &args.pace, context)
}

pub fn convert(args: &Convert, context: &Context) -> Result<Exit> {
    let store = context.open(&args.store, None)?;
    Job::Convert(args.layout).run(&store, &quote(&args.store), &args.pace, context)
}

enum Job {
    Remove(Vec<NodeId>),
    Rebalance,
    Convert(Layout),
}

impl Job {
    /// `path` is the store as it would be typed.
    fn run(&self, store: &Store, path: &str, pace: &Pace, context: &Context) -> Result<Exit> {
        let began = Instant::now();
        let mut options = MoveOptions::new().dry_run(pace.dry_run);
        if let Some(limit) = pace.time_limit {
            options = options.time_limit(limit);
        }
        if !pace.dry_run {
            process::begin_writing("what was done is kept, so run it again for the rest");
        }
        let max_away = || store.settings().ok().map(|settings| settings.max_away);
        let max_away_before = max_away();
        let report = match self {
            Self::Remove(nodes) => context
                .watched(store, "removing")
                .remove_nodes(nodes, &options),
            Self::Rebalance => context.watched(store, "rebalancing").rebalance(&options),
            Self::Convert(layout) => context
                .watched(store, "converting")
                .convert(*layout, &options),
        };
        context.tell_notices();
        if let Some(now) = max_away()
            && let Some(before) = max_away_before
            && now < before
        {
            let rule = text::max_away(now);
            context.console.note(format!("from now on {rule}"));
        }
        let outcome = Outcome {
            job: self,
            path,
            pace,
            report: report?,
            time: began.elapsed(),
        };
        outcome.show(&context.console)
    }

    /// What is done to an extent.
    fn verb(&self) -> &'static str {
        match self {
            Self::Convert(_) => "convert",
            _ => "move",
        }
    }

    fn past_verb(&self) -> &'static str {
        match self {
            Self::Convert(_) => "converted",
            _ => "moved",
        }
    }

    fn command(&self, path: &str) -> String {
        match self {
            Self::Remove(nodes) => {
                let numbers = text::node_argument(nodes);
                format!("lrrc node remove {path} --node {numbers}")
            }
            Self::Rebalance => format!("lrrc rebalance {path}"),
            Self::Convert(layout) => format!("lrrc convert {path} --layout {layout}"),
        }
    }
}

struct Outcome<'a> {
    job: &'a Job,
    path: &'a str,
    pace: &'a Pace,
    report: MoveReport,
    time: Duration,
}

impl Outcome<'_> {
    fn show(&self, console: &Console) -> Result<Exit> {
        if self.pace.dry_run {
            // The plan is what was asked for, so it is output and not a summary.
            console.print(|out| text::paragraph(out, self.forecast()))?;
        } else {
            self.summary().iter().for_each(|line| console.say(line));
        }
        let exit = self.report_trouble(console);
        console.json(&self.json())?;
        Ok(exit)
    }

    fn forecast(&self) -> String {
        let verb = self.job.verb();
        let work = match self.report.extents {
            0 => format!("there is nothing to {verb}"),
            extents => format!(
                "it would {verb} {} and write {}",
                count(extents as usize, "extent"),
                bytes(self.report.bytes_written)
            ),
        };
        format!("{work}; this dry run wrote nothing")
    }

    fn summary(&self) -> Vec<String> {
        let report = &self.report;
        let path = self.path;
        let mut lines = Vec::new();
        if report.extents > 0 {
            let verb = self.job.past_verb();
            lines.push(format!(
                "{verb} {}: read {} and wrote {} in {:.2} s, {}",
                count(report.extents as usize, "extent"),
                bytes(report.bytes_read),
                bytes(report.bytes_written),
                self.time.as_secs_f64(),
                text::rate(report.bytes_written, self.time),
            ));
        }
        if report.is_finished {
            lines.push(match self.job {
                Job::Remove(nodes) => format!("removed {} from {path}", text::nodes(nodes)),
                Job::Rebalance if report.extents == 0 => "there is nothing to move".into(),
                Job::Rebalance => format!("{path} is balanced"),
                Job::Convert(layout) => format!("all of {path} has the layout {layout}"),
            });
        } else if self.is_out_of_time() {
            lines.push(format!("out of time{}", self.rest()));
        }
        lines
    }

    fn is_out_of_time(&self) -> bool {
        self.pace.time_limit.is_some_and(|limit| self.time >= limit)
    }

    /// How much is left to do, and how to go on.
    fn rest(&self) -> String {
        let MoveReport {
            bytes_written: done,
            bytes_left: left,
            ..
        } = self.report;
        let amount = match text::time_left(done, done.saturating_add(left), self.time) {
            _ if left == 0 => String::new(),
            Some(time) => format!(", with {} to write ({time})", bytes(left)),
            None => format!(", with {} to write", bytes(left)),
        };
        format!("{amount}; `{}` goes on", self.job.command(self.path))
    }

    fn report_trouble(&self, console: &Console) -> Exit {
        let report = &self.report;
        let path = self.path;
        report.notes.iter().for_each(|note| console.warn(note));
        let is_removal = matches!(self.job, Job::Remove(_));
        let is_removed = |node| matches!(self.job, Job::Remove(nodes) if nodes.contains(node));
        let mut exit = Exit::Done;
        for status in report
            .missed
            .iter()
            .filter(|status| !is_removed(&status.node))
        {
            console.warn(status);
            exit = Exit::Degraded;
        }
        if self.pace.dry_run {
            return exit;
        }
        if report.unreadable_extents > 0 {
            console.error(format!(
                "{} cannot be read in full from the nodes at hand, and nothing of that was changed; \
                 `lrrc verify {path}` names the objects",
                count(report.unreadable_extents as usize, "extent")
            ));
            return Exit::Lost;
        }
        if !report.is_finished && !self.is_out_of_time() {
            console.warn(format!("it could not finish{}", self.rest()));
            return Exit::Degraded;
        }
        // Code 0 tells a script that the disks may be pulled.
        if !report.is_finished && is_removal {
            return Exit::Degraded;
        }
        if !report.has_full_redundancy {
            console.warn(format!("some shards are missing; run `lrrc repair {path}`"));
            return Exit::Degraded;
        }
        exit
    }

    fn json(&self) -> Value {
        let report = &self.report;
        let figures = json!({
            "extents": report.extents,
            "bytes_read": report.bytes_read,
            "bytes_transferred": report.bytes_transferred,
            "bytes_written": report.bytes_written,
            "bytes_left": report.bytes_left,
            "finished": report.is_finished,
            "unreadable_extents": report.unreadable_extents,
            "full_redundancy": report.has_full_redundancy,
            "missed": json::list(&report.missed, json::node),
            "notes": report.notes,
            "dry_run": self.pace.dry_run,
            "seconds": self.time.as_secs_f64(),
        });
        let subject = match self.job {
            Job::Remove(nodes) => json!({"nodes": nodes}),
            Job::Rebalance => json!({}),
            Job::Convert(layout) => json!({"layout": layout.to_string()}),
        };
        json::merge(figures, subject)
    }
}
