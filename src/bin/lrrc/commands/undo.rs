//! `lrrc undo`.

use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use lrrc::{Error, TreeOptions};
use serde_json::json;

use super::summary::{Stores, Summary};
use crate::args::Undo;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::text::{self, count, quote};
use crate::{json, process};

pub fn run(args: &Undo, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let store = context.open(&args.store, Some(&args.name))?;
    let store = context.watched(&store, "undoing");
    process::begin_writing(
        "part of it may be done; the same command with the same time does the rest",
    );
    let began = SystemTime::now();
    let options = TreeOptions::new().dry_run(args.dry_run);
    let report = store
        .undo(args.name.as_bytes(), args.to, &options)
        .map_err(|error| match error {
            Error::NotFound { .. } => Failure::from(error)
                .advise("nor was it at that time; `lrrc ls STORE --versions` lists the history"),
            error => error.into(),
        })?;
    let mut summary = Summary::start();
    summary.add_tree(report, Failure::from);
    summary.print_planned(console)?;
    let exit = summary.report_trouble(console, &Stores::one(&args.store));

    let total = &summary.total;
    let brought_back = total.files + total.directories + total.symlinks;
    let is_changed = brought_back + total.deleted > 0;
    let written = summary.written();
    let deleted = count(total.deleted, "object");
    let way_back = if is_changed && !args.dry_run {
        json::exact_time(began)
    } else {
        None
    };
    if !is_changed {
        console.say(format!("nothing has changed since {}", text::time(args.to)));
    } else if let Some(way_back) = &way_back {
        console.say(format!("brought back {written}, and deleted {deleted}"));
        let name = quote(&args.name);
        console.say(format!(
            "`lrrc undo STORE {name} --to {way_back}` takes this back"
        ));
        console.say(
            "only the store has changed; get the files back with `lrrc decode`, \
             or the next `encode` of their directory repeats the slip",
        );
    } else {
        console.say(format!("would bring back {written}, and delete {deleted}"));
        console.say("nothing was written; leave out --dry-run to do it");
    }
    console.json(&json!({
        "brought_back": brought_back,
        "bytes": total.bytes,
        "deleted": total.deleted,
        "unchanged": total.unchanged,
        "before": way_back,
        "dry_run": args.dry_run,
        "planned": summary.planned_json(),
        "failed": summary.failed_json(),
        "missed": json::list(&total.missed, json::node),
    }))?;
    Ok(exit)
}
