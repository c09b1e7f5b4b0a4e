//! `lrrc ls`.

use std::os::unix::ffi::OsStrExt;
use std::time::UNIX_EPOCH;

use lrrc::{ObjectInfo, ObjectKind};
use serde_json::{Value, json};

use crate::args::Ls;
use crate::context::Context;
use crate::exit::{Exit, Result};
use crate::json::{self, Long};
use crate::text::{count, quote};

pub fn run(args: &Ls, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let store = context.open(&args.store, args.prefix.as_deref())?;
    let prefix = args.prefix.as_deref().unwrap_or_default();
    let listing = context.watched(&store, "listing").list(prefix.as_bytes())?;
    let shown = without_filled_directories(&listing.objects);
    let width = shown
        .iter()
        .map(|info| info.size)
        .max()
        .unwrap_or(0)
        .to_string()
        .len();
    console.print(|out| {
        let mut lines = shown.iter();
        lines.try_for_each(|info| writeln!(out, "{:>width$}  {}", info.size, info.name))
    })?;
    console.json(&Long(&shown, |info| entry(info)))?;

    listing.away.iter().for_each(|status| console.warn(status));
    if listing.complete {
        return Ok(Exit::Done);
    }
    let cause = match listing.unreadable {
        0 => "too few nodes are at hand".to_owned(),
        some => format!(
            "no node at hand has the metadata of {}",
            count(some, "object")
        ),
    };
    let store = quote(&args.store);
    console.error(format!(
        "the list may be incomplete: {cause}; see `lrrc status {store}`"
    ));
    Ok(Exit::Lost)
}

/// The names are sorted, so whatever is under a directory comes right after it.
fn without_filled_directories(objects: &[ObjectInfo]) -> Vec<&ObjectInfo> {
    let is_filled = |index: usize| {
        let (this, next) = (&objects[index], objects.get(index + 1));
        this.kind == ObjectKind::Directory
            && this.name.as_bytes().ends_with(b"/")
            && next.is_some_and(|next| next.name.as_bytes().starts_with(this.name.as_bytes()))
    };
    let shown = (0..objects.len()).filter(|&index| !is_filled(index));
    shown.map(|index| &objects[index]).collect()
}

fn entry(info: &ObjectInfo) -> Value {
    let modified = match info.modified.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_secs_f64(),
        Err(before) => -before.duration().as_secs_f64(),
    };
    let about = json!({
        "size": info.size,
        "kind": match info.kind {
            ObjectKind::Directory => "directory",
            ObjectKind::Symlink => "symlink",
            _ => "file",
        },
        "mode": info.mode,
        "modified": modified,
        "checksum": format!("{:016x}", info.checksum),
    });
    json::merge(json::named(info.name.as_bytes()), about)
}
