//! `lrrc verify`, and `lrrc status`, which is a quick one shown by node.

use std::os::unix::ffi::OsStrExt;
use std::time::Instant;

use lrrc::VerifyOptions;

use super::health::{Report, View};
use super::lookup::{as_directory, lookup_failure};
use super::warnings;
use crate::args::{Status, Verify};
use crate::context::Context;
use crate::exit::{Exit, Result};
use crate::text::{self, count, quote};

pub fn run(args: &Verify, context: &Context) -> Result<Exit> {
    let began = Instant::now();
    let store = context.open(&args.store, args.name.as_deref())?;
    let store = context.watched(&store, "verifying");
    let mut options = VerifyOptions::new().quick(args.quick);
    let mut unlisted = false;
    if let Some(name) = args.name.as_ref().map(|name| name.as_bytes()) {
        let snapshot = store.snapshot()?;
        options = match as_directory(&snapshot, name)? {
            Some(prefix) => {
                unlisted = !snapshot.is_complete();
                options.prefix(prefix)
            }
            None => options.object(name),
        };
    }
    let mut health = store
        .verify(&options)
        .map_err(|error| lookup_failure(error, &args.store))?;
    if unlisted {
        health.bearable_losses = None;
        health
            .notes
            .push("the directory may hold more than the nodes at hand can name".into());
    }
    // The other warnings need the whole store's figures, and are for `status`.
    let mut warnings = warnings::all(&health, &args.store);
    warnings.retain(|warning| warning.kind == "read_only");
    let report = Report {
        store: &store,
        path: quote(&args.store),
        health: &health,
        quick: args.quick,
        view: View::Objects,
        warnings,
        strict: false,
    };
    let exit = report.show(context)?;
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
    let report = Report {
        store: &store,
        path: quote(&args.store),
        health: &health,
        quick: true,
        view: View::Nodes,
        warnings: warnings::all(&health, &args.store),
        strict: args.strict,
    };
    report.show(context)
}
