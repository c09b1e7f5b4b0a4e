//! `lrrc copy`.

use std::path::Path;

use lrrc::TreeOptions;
use serde_json::json;

use super::inputs::resolve;
use super::summary::{Stores, Summary};
use crate::args::Copy;
use crate::context::{Context, is_store};
use crate::exit::{Exit, Failure, Result};
use crate::process;
use crate::text::quote;

pub fn run(args: &Copy, context: &Context) -> Result<Exit> {
    // Advice may be about either store, so its commands name neither.
    let _ = context.console.store.set("STORE".into());
    let mut summary = Summary::start();
    let source = context.open(&args.store, Some(args.other_store.as_os_str()))?;
    let destination = resolve(&args.other_store);
    let holds_destination = |own: &&Path| destination.starts_with(resolve(own));
    if let Some(own) = source.directories().into_iter().find(holds_destination) {
        let relation = if resolve(&args.store) == destination {
            "the same store as"
        } else {
            "inside"
        };
        return Err(Failure::usage(format!(
            "{} is {relation} {}; name a directory elsewhere to copy to",
            quote(&args.other_store),
            quote(own)
        )));
    }
    let is_new = !is_store(&args.other_store);
    let layout = args.layout.or(is_new.then(|| source.layout()));
    let other = context.open_or_create(&args.other_store, layout)?;
    process::begin_writing(super::RESUMABLE);
    let options = TreeOptions::new().force(args.force);
    let report = context
        .watched(&source, "copying")
        .copy_with(&other, &options)?;
    summary.add_tree(report, Failure::from);
    let stores = Stores {
        read: &args.store,
        written: &args.other_store,
    };
    let more = json!({"layout": other.layout().to_string(), "replaced": summary.total.replaced});
    summary.finish(context, "copied", stores, more)
}
