//! `lrrc verify`, and `lrrc status`, which is a quick one shown by node.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Instant;

use lrrc::{Error, Health, NodeHealth, NodeState, ObjectHealth, ProblemKind, Store, VerifyOptions};
use serde_json::{Value, json};

use super::summary::describe_problems;
use super::{MOST_LISTED, directory_prefix, lookup_failure};
use crate::args::{Status, Verify};
use crate::context::Context;
use crate::exit::{Exit, Result};
use crate::json::{self, Long, With};
use crate::text::{self, count, paragraph, quote};

pub fn run(args: &Verify, context: &Context) -> Result<Exit> {
    let began = Instant::now();
    let store = context.open(&args.store, args.name.as_deref())?;
    let store = context.watched(&store, "verifying");
    let mut options = VerifyOptions::new().quick(args.quick);
    let mut unlisted = false;
    if let Some(name) = args.name.as_ref().map(|name| name.as_bytes()) {
        let is_object =
            !name.ends_with(b"/") && !matches!(store.stat(name), Err(Error::NotFound { .. }));
        let listing = (!is_object)
            .then(|| store.list(directory_prefix(name)))
            .transpose()?;
        match listing.filter(|listing| !listing.objects.is_empty()) {
            Some(listing) => {
                unlisted = !listing.complete;
                options = listing
                    .objects
                    .iter()
                    .fold(options, |all, info| all.object(&info.name));
            }
            None => options = options.object(name),
        }
    }
    let mut health = store
        .verify(&options)
        .map_err(|e| lookup_failure(e, &args.store))?;
    if unlisted {
        health.bearable_losses = None;
        health
            .notes
            .push("the directory may hold more than the nodes at hand can name".into());
    }
    let report = Report::new(&store, &args.store, &health, args.quick);
    let exit = report.show(context, |out| report.write_objects(out, |_| true))?;
    let time = began.elapsed();
    context.console.say(format!(
        "checked {}: read {} in {:.2} s, {}",
        count(health.objects_checked, "object"),
        text::bytes(health.bytes_read),
        time.as_secs_f64(),
        text::rate(health.bytes_read, time),
    ));
    Ok(exit)
}

pub fn status(args: &Status, context: &Context) -> Result<Exit> {
    let store = context.open(&args.store, None)?;
    let health = context
        .watched(&store, "checking")
        .verify(&VerifyOptions::new().quick(true))?;
    let report = Report::new(&store, &args.store, &health, true);
    report.show(context, |out| report.write_objects(out, is_lost))
}

struct Report<'a> {
    store: &'a Store,
    path: String,
    health: &'a Health,
    quick: bool,
}

impl<'a> Report<'a> {
    fn new(store: &'a Store, path: &Path, health: &'a Health, quick: bool) -> Self {
        let path = quote(path);
        Self {
            store,
            path,
            health,
            quick,
        }
    }

    fn show(
        &self,
        context: &Context,
        objects: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<Exit> {
        let (console, health) = (&context.console, self.health);
        let exit = match (health.is_recoverable(), health.is_healthy()) {
            (false, _) => Exit::Lost,
            (true, false) => Exit::Degraded,
            (true, true) => Exit::Done,
        };
        // A scheduled check with --quiet speaks only when something is wrong.
        if !(console.quiet && exit == Exit::Done) {
            console.print(|out| {
                self.write_nodes(out)?;
                objects(out)?;
                self.write_verdict(out, exit)
            })?;
        }
        health.notes.iter().for_each(|note| console.warn(note));
        console.json(&With(
            self.json(),
            "objects",
            Long(&health.objects, json::object),
        ))?;
        Ok(exit)
    }

    fn write_nodes(&self, out: &mut dyn Write) -> io::Result<()> {
        let (health, layout) = (self.health, self.store.layout());
        let objects = count(health.objects_checked, "object");
        let size = text::bytes(health.content_bytes);
        paragraph(
            out,
            format!("{}: layout {layout}, {objects}, {size}", self.path),
        )?;
        writeln!(out)?;
        let row = |node: &NodeHealth| {
            let status = &node.status;
            let location = text::printable(&status.location);
            vec![
                status.node.to_string(),
                status.state.to_string(),
                shards(node),
                location,
            ]
        };
        let mut rows = vec![text::headings("node|state|shards|location")];
        rows.extend(health.nodes.iter().map(row));
        text::table(out, "><<<", &rows)?;
        writeln!(out)?;
        let statuses = health.nodes.iter().map(|node| &node.status);
        let mut troubled = statuses.filter(|status| !status.detail.is_empty());
        troubled.try_for_each(|status| {
            paragraph(out, format!("node {}: {}", status.node, status.detail))
        })
    }

    /// The lost objects first, and none whose only trouble is a node that is not there.
    fn write_objects(
        &self,
        out: &mut dyn Write,
        wanted: fn(&ObjectHealth) -> bool,
    ) -> io::Result<()> {
        let has_news = |object: &&ObjectHealth| {
            is_lost(object)
                || object
                    .problems
                    .iter()
                    .any(|p| p.kind != ProblemKind::Unavailable)
        };
        let mut objects = Vec::from_iter(self.health.objects.iter().filter(has_news));
        objects.retain(|object| wanted(object));
        objects.sort_by_key(|object| object.bearable_losses);
        for object in objects.iter().take(MOST_LISTED) {
            paragraph(out, describe(object))?;
        }
        match objects.len().saturating_sub(MOST_LISTED) {
            0 => Ok(()),
            rest => writeln!(out, "and {rest} more; --json lists them all"),
        }
    }

    fn write_verdict(&self, out: &mut dyn Write, exit: Exit) -> io::Result<()> {
        let (health, store) = (self.health, &self.path);
        let margin = match health.bearable_losses {
            Some(0) | None => "the next loss may lose data".to_owned(),
            Some(losses) => format!("any {} can be lost", count(losses, "more node")),
        };
        let lost = health
            .objects
            .iter()
            .filter(|object| is_lost(object))
            .count();
        let verdict = match exit {
            Exit::Done => format!("healthy: {margin}"),
            Exit::Degraded => {
                format!("degraded: all is readable, and {margin}; run `lrrc repair {store}`")
            }
            _ if lost == 0 => {
                "unrecoverable: too few nodes are at hand to tell what is stored; bring more back"
                    .into()
            }
            _ => format!(
                "unrecoverable: {} cannot be read from the nodes at hand; bring back any \
                 absent nodes, then run `lrrc repair {store}`",
                count(lost, "object")
            ),
        };
        paragraph(out, verdict)?;
        if health.leftover_files > 0 {
            let files = count(health.leftover_files, "file");
            paragraph(
                out,
                format!("`lrrc repair {store}` removes {files} of old or unfinished writes"),
            )?;
        }
        if self.quick {
            paragraph(
                out,
                format!("packets were not read; `lrrc verify {store}` checks every byte"),
            )?;
        }
        Ok(())
    }

    fn json(&self) -> Value {
        let health = self.health;
        let node = |node: &NodeHealth| {
            let counts = json!({
                "missing": node.missing,
                "stale": node.stale,
                "damaged": node.damaged,
                "uncommitted": node.uncommitted,
            });
            json::merge(json::node(&node.status), counts)
        };
        json!({
            "store_id": self.store.id(),
            "layout": self.store.layout().to_string(),
            "healthy": health.is_healthy() && health.is_recoverable(),
            "recoverable": health.is_recoverable(),
            "bearable_losses": health.bearable_losses,
            "packets_checked": !self.quick,
            "objects_checked": health.objects_checked,
            "content_bytes": health.content_bytes,
            "bytes_read": health.bytes_read,
            "leftover_files": health.leftover_files,
            "nodes": json::list(&health.nodes, node),
            "notes": ([self.store.warnings(), &health.notes].concat()),
        })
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
        trouble if !trouble.is_empty() => trouble,
        _ if matches!(node.status.state, NodeState::Online | NodeState::Unmarked) => "ok".into(),
        _ => "-".into(),
    }
}

fn is_lost(object: &ObjectHealth) -> bool {
    object.bearable_losses.is_none()
}

/// An object's name, what is lost of it, and its trouble on each node.
pub fn describe(object: &ObjectHealth) -> String {
    const MOST_RANGES: usize = 8;
    let name = match &object.name {
        Some(name) => format!("{name:?}"),
        None => format!("the object in the files {}*", object.key),
    };
    let ranges = object.lost.iter().take(MOST_RANGES);
    let ranges = text::join(ranges.map(|range| format!("{}-{}", range.start, range.end - 1)));
    let loss = match object.lost.len() {
        _ if !is_lost(object) => String::new(),
        0 => "cannot be recovered; ".into(),
        1..=MOST_RANGES => format!("bytes {ranges} cannot be recovered; "),
        all => format!(
            "bytes {ranges} and {} more ranges cannot be recovered; ",
            all - MOST_RANGES
        ),
    };
    format!("{name}: {loss}{}", describe_problems(&object.problems))
}
