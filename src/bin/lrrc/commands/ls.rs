//! `lrrc ls`.

use std::io::{self, Write};
use std::iter;
use std::os::unix::ffi::OsStrExt;

use lrrc::{ObjectInfo, ObjectKind};
use serde_json::{Value, json};

use crate::args::Ls;
use crate::context::Context;
use crate::exit::{Exit, Result};
use crate::json;
use crate::text::quote;

/// The column of sizes is made wide enough for this many lines at a time.
const LINES_ALIGNED: usize = 10_000;

pub fn run(args: &Ls, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let store = context.open(&args.store, args.prefix.as_deref())?;
    let snapshot = store.snapshot()?;
    let mut scan = snapshot.scan(args.prefix.as_deref().unwrap_or_default().as_bytes());
    let first = scan.next().transpose()?;
    let mut failure = None;
    let rest = scan.map_while(|next| next.map_err(|error| failure = Some(error)).ok());
    let shown = without_filled_directories(first.into_iter().chain(rest));
    match console.json {
        true => console.json_list(shown.map(|info| entry(&info)))?,
        false => console.write(|out| write_lines(out, shown))?,
    }

    snapshot
        .away()
        .iter()
        .for_each(|status| console.warn(status));
    if let Some(error) = failure {
        return Err(error.into());
    }
    if snapshot.is_complete() {
        return Ok(Exit::Done);
    }
    let store = quote(&args.store);
    console.error(format!(
        "the list may be incomplete: the nodes at hand may not know every name; \
         see `lrrc status {store}`"
    ));
    Ok(Exit::Lost)
}

/// The names are sorted, so whatever is under a directory comes right after it.
fn without_filled_directories(
    objects: impl Iterator<Item = ObjectInfo>,
) -> impl Iterator<Item = ObjectInfo> {
    let mut objects = objects.peekable();
    iter::from_fn(move || {
        loop {
            let this = objects.next()?;
            let name = this.name.as_bytes();
            let is_filled = this.kind == ObjectKind::Directory
                && name.ends_with(b"/")
                && (objects.peek()).is_some_and(|next| next.name.as_bytes().starts_with(name));
            if !is_filled {
                return Some(this);
            }
        }
    })
}

fn write_lines(out: &mut dyn Write, objects: impl Iterator<Item = ObjectInfo>) -> io::Result<()> {
    let (mut objects, mut width) = (objects.fuse(), 0);
    loop {
        let lines = Vec::from_iter(objects.by_ref().take(LINES_ALIGNED));
        let Some(largest) = lines.iter().map(|info| info.size).max() else {
            return Ok(());
        };
        width = largest.to_string().len().max(width);
        for info in lines {
            writeln!(out, "{:>width$}  {}", info.size, info.name)?;
        }
    }
}

fn entry(info: &ObjectInfo) -> Value {
    let about = json!({
        "size": info.size,
        "kind": match info.kind {
            ObjectKind::Directory => "directory",
            ObjectKind::Symlink => "symlink",
            _ => "file",
        },
        "mode": info.mode,
        "modified": json::time(info.modified),
        "checksum": format!("{:016x}", info.checksum),
    });
    json::merge(json::named(info.name.as_bytes()), about)
}
