//! `lrrc repair`.

use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use lrrc::{Error, NodeId, NodeRepair, NodeState, NodeStatus, RepairOptions, RepairReport, Store};
use serde_json::{Value, json};

use super::lookup::{as_directory, lookup_failure};
use super::losses::{self, describe};
use super::{MOST_LISTED, explain};
use crate::args::Repair;
use crate::console::Console;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result, blames_file_limit};
use crate::json;
use crate::process;
use crate::text::{self, bytes, count, quote};

pub fn run(args: &Repair, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let began = Instant::now();
    let store = context.open_without(&args.without, &args.store, args.name.as_deref())?;
    let options = options(args, &store)?;
    if !args.dry_run {
        process::begin_writing(super::RESUMABLE);
    }
    let verb = if args.dry_run {
        "planning"
    } else {
        "repairing"
    };
    let report = context.watched(&store, verb).repair(&options);
    let report = report.map_err(|error| explain_failure(error, args))?;
    context.tell_notices();
    let time = began.elapsed();

    if args.explain {
        console.print(|out| explain::write(out, &report.explanations))?;
    }
    let lines = summary(args, context, &report, time);
    if args.dry_run {
        // The plan is what was asked for, so it is output and not a summary.
        console.print(|out| lines.iter().try_for_each(|line| text::paragraph(out, line)))?;
    } else {
        lines.iter().for_each(|line| console.say(line));
    }
    let exit = report_trouble(args, &context.console, &report);
    let mut figures = figures(args, context, &report, time);
    if args.explain {
        figures["explanations"] = json::list(&report.explanations, explain::json);
    }
    console.json(&json::with_long_list(
        figures,
        "lost",
        &report.lost,
        json::object,
    ))?;
    Ok(exit)
}

/// A number that names no object was likely meant as a node.
fn explain_failure(error: Error, args: &Repair) -> Failure {
    let name = args.name.as_ref().and_then(|name| name.to_str());
    if matches!(error, Error::NotFound { .. })
        && let Some(name) = name
        && let Ok(number) = name.parse::<u16>()
    {
        let store = quote(&args.store);
        let advice = format!("to rebuild a node, run `lrrc repair {store} --node {number}`");
        return Failure::from(error).advise(advice);
    }
    lookup_failure(error, &args.store)
}

fn options(args: &Repair, store: &Store) -> Result<RepairOptions> {
    let mut options = RepairOptions::new()
        .nodes(args.nodes.iter().copied())
        .quick(args.quick)
        .rebuild_catalog(args.rebuild_catalog)
        .explain(args.explain)
        .dry_run(args.dry_run);
    if let Some(limit) = args.time_limit {
        options = options.time_limit(limit);
    }
    let Some(name) = args.name.as_ref().map(|name| name.as_bytes()) else {
        return Ok(options);
    };
    Ok(match as_directory(&store.snapshot()?, name)? {
        Some(prefix) => options.prefix(prefix),
        None => options.object(name),
    })
}

fn report_trouble(args: &Repair, console: &Console, report: &RepairReport) -> Exit {
    report.notes.iter().for_each(|note| console.warn(note));
    let others = report.others.iter();
    let others = others.filter(|status| status.state != NodeState::Excluded);
    others.for_each(|status| console.warn(status));
    let mut exit = Exit::Done;
    for status in &report.unfinished {
        if is_failure(args, status) || blames_file_limit(&status.detail) {
            console.error(status);
            exit = exit.max(Exit::Failed);
        } else {
            console.warn(status);
            exit = exit.max(Exit::Degraded);
        }
    }
    if report.lost.is_empty() {
        return exit;
    }
    let shown = report.lost.iter().take(MOST_LISTED);
    shown.for_each(|object| console.error(describe(object)));
    let rest = if report.lost.len() > MOST_LISTED {
        " (--json lists them all)"
    } else {
        ""
    };
    let absent = losses::absent(report.unfinished.iter().chain(&report.others));
    console.error(format!(
        "{} cannot be repaired from the nodes at hand{rest}, and nothing of that was deleted; {}",
        count(report.lost.len(), "object"),
        losses::advice(&absent, &quote(&args.store))
    ));
    Exit::Lost
}

/// A node that is merely away leaves work for later, unless it was asked for by number.
fn is_failure(args: &Repair, status: &NodeStatus) -> bool {
    status.state == NodeState::Failed || args.nodes.contains(&status.node)
}

fn has_work(report: &RepairReport) -> bool {
    !report.nodes.is_empty() || report.objects_repaired > 0
}

fn tense(args: &Repair, done: &'static str, planned: &'static str) -> &'static str {
    if args.dry_run { planned } else { done }
}

/// `wrote its marker, rebuilt 3 shards`.
fn describe_work(args: &Repair, work: &NodeRepair) -> String {
    let mut steps = Vec::new();
    if work.marked {
        let wrote = tense(args, "wrote", "would write");
        steps.push(format!("{wrote} its marker"));
    }
    if work.catalog_restored {
        let restored = tense(args, "restored", "would restore");
        steps.push(format!("{restored} its catalog"));
    }
    if work.shards_rebuilt > 0 {
        let rebuilt = tense(args, "rebuilt", "would rebuild");
        let shards = count(work.shards_rebuilt, "shard");
        steps.push(format!("{rebuilt} {shards}"));
    }
    if work.shards_mended > 0 {
        let mended = tense(args, "mended", "would mend");
        let shards = count(work.shards_mended, "shard");
        let packets = count(work.packets_healed as usize, "packet");
        steps.push(format!("{mended} {shards} ({packets})"));
    }
    if let Some(fallback) = work.fallback {
        steps.push(format!("fallback: {fallback}"));
    }
    text::join(steps)
}

fn summary(args: &Repair, context: &Context, report: &RepairReport, time: Duration) -> Vec<String> {
    let mut lines = Vec::new();
    for (node, work) in &report.nodes {
        lines.push(format!("node {node}: {}", describe_work(args, work)));
    }
    let sent = tense(args, "sent", "would send");
    for (node, size) in &report.helpers {
        lines.push(format!("helper node {node} {sent} {}", bytes(*size)));
    }
    if report.files_removed > 0 {
        let files = count(report.files_removed, "leftover file");
        lines.push(format!(
            "{} {files}",
            tense(args, "removed", "would remove")
        ));
    }
    let checked = count(report.objects_checked, "object");
    let read = bytes(report.bytes_read);
    let moved = bytes(report.bytes_transferred);
    let written = bytes(report.bytes_written);
    if !has_work(report) {
        let outcome = if !report.is_complete() {
            "nothing can be repaired now"
        } else if args.rebuild_catalog {
            "no shard to repair"
        } else {
            "nothing to repair"
        };
        let scope = match &args.nodes[..] {
            [] => String::new(),
            nodes => format!(" on {}", text::nodes(nodes)),
        };
        lines.push(format!("{outcome}{scope}: checked {checked}, read {read}"));
    } else if args.dry_run {
        lines.push(format!(
            "a repair would read {read}, transfer {moved} and write {written}"
        ));
        lines.push("nothing was written; leave out --dry-run to repair".into());
    } else {
        lines.push(format!("read {read} and transferred {moved}"));
        lines.push(format!(
            "repaired {}: {written} in {:.2} s, {}, kernel {}",
            count(report.objects_repaired, "object"),
            time.as_secs_f64(),
            text::rate(report.bytes_written, time),
            context.kernel
        ));
    }
    if args.quick {
        lines.push("packets were not searched for damage; leave out --quick for that".into());
    } else if args.time_limit.is_some() && !report.scrub_finished {
        lines.push("the scrub ran out of time; the next repair goes on where it stopped".into());
    }
    lines
}

fn figures(args: &Repair, context: &Context, report: &RepairReport, time: Duration) -> Value {
    let node = |(node, work): (&NodeId, &NodeRepair)| {
        json!({
            "node": node,
            "marked": work.marked,
            "catalog_restored": work.catalog_restored,
            "shards_rebuilt": work.shards_rebuilt,
            "shards_mended": work.shards_mended,
            "packets_healed": work.packets_healed,
            "fallback": work.fallback.map(json::word),
        })
    };
    let sent = |(node, size): (&NodeId, &u64)| json!({"node": node, "bytes": size});
    json!({
        "helpers": Vec::from_iter(report.helpers.keys()),
        "sent": Vec::from_iter(report.helpers.iter().map(sent)),
        "bytes_read": report.bytes_read,
        "bytes_transferred": report.bytes_transferred,
        "bytes_written": report.bytes_written,
        "objects_checked": report.objects_checked,
        "objects_repaired": report.objects_repaired,
        "files_removed": report.files_removed,
        "plans": report.plans,
        "nodes": Vec::from_iter(report.nodes.iter().map(node)),
        "unfinished": json::list(&report.unfinished, json::node),
        "others": json::list(&report.others, json::node),
        "notes": report.notes,
        "scrub_finished": report.scrub_finished,
        "complete": report.is_complete(),
        "dry_run": args.dry_run,
        "seconds": time.as_secs_f64(),
        "gbps": text::gbps(report.bytes_written, time),
        "kernel": context.kernel.name(),
    })
}
