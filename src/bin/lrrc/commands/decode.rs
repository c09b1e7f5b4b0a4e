//! `lrrc decode`.

use std::ffi::OsStr;
use std::fs::File;
use std::io::ErrorKind;
use std::ops::{Bound, RangeBounds};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use lrrc::{Error, Object, ObjectInfo, ObjectKind, Salvaged, Skipped, Store, TreeOptions};
use serde_json::{Value, json};

use super::lookup::{directory_prefix, has_directory, lookup_failure, snapshot_at};
use super::stream::{Waiting, check_terminal, is_disk, is_standard_output, open_stream};
use super::summary::{Stores, Summary};
use crate::args::Decode;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::json;
use crate::process;
use crate::text::quote;

const SALVAGE: &str = "--salvage writes what is left, with zeros for the lost bytes";

pub fn run(args: &Decode, context: &Context) -> Result<Exit> {
    if args.output.as_deref().is_some_and(is_standard_output) {
        context.console.reserve_output();
    }
    let summary = Summary::start();
    let store = context.open_without(&args.without, &args.store, Some(&args.name))?;
    let store = context.watched(&store, "decoding");
    let name = args.name.as_bytes();
    let is_directory = |info: &ObjectInfo| {
        info.kind == ObjectKind::Directory || (name.ends_with(b"/") && info.size == 0)
    };
    let snapshot = snapshot_at(&store, args.as_of)?;
    let has_tree = || has_directory(&snapshot, name).unwrap_or(false);
    let absent = match snapshot.object(name) {
        Ok(object) if !is_directory(object.info()) => {
            if !name.ends_with(b"/") && has_tree() {
                let directory = quote(OsStr::from_bytes(&directory_prefix(name)));
                context.console.warn(format!(
                    "this is the file {}; the store also has a directory of that name, which \
                     `lrrc decode {} {directory}` restores",
                    quote(&args.name),
                    quote(&args.store)
                ));
            }
            return file(args, context, &object, summary);
        }
        Ok(_) => None,
        Err(_) if name.is_empty() => None,
        // With few nodes at hand, "no such object" cannot be told from "lost".
        Err(error @ (Error::NotFound { .. } | Error::Unrecoverable { .. })) => Some(error),
        Err(error) => return Err(error.into()),
    };
    match absent {
        Some(error) if !has_tree() => Err(absence(error, args, &store)),
        _ => tree(args, context, &store, summary),
    }
}

/// The failure for a name that the store lacks. It may have been deleted, and still be in the history.
fn absence(error: Error, args: &Decode, store: &Store) -> Failure {
    let has_history = || {
        store
            .settings()
            .is_ok_and(|settings| !settings.keep.is_zero())
    };
    let may_be_kept =
        matches!(error, Error::NotFound { .. }) && args.as_of.is_none() && has_history();
    let failure = lookup_failure(error, &args.store);
    if may_be_kept {
        failure.advise("if it was deleted, add --as-of with a time before that")
    } else {
        failure
    }
}

fn file(args: &Decode, context: &Context, object: &Object, mut summary: Summary) -> Result<Exit> {
    let end = |length: u64| Bound::Excluded(length.saturating_add(args.offset.unwrap_or(0)));
    let range = (
        args.offset.map_or(Bound::Unbounded, Bound::Included),
        args.length.map_or(Bound::Unbounded, end),
    );
    let path = match &args.output {
        Some(output) if output.is_dir() && !is_standard_output(output) => {
            output.join(base_name(args)?)
        }
        Some(output) => output.clone(),
        None => base_name(args)?,
    };
    // Only a path that was typed in full may be a stream: a stored name never picks a device.
    let stream = if args.output.as_ref() == Some(&path) {
        open_stream(&path, args.force)?
    } else {
        None
    };
    if !args.force
        && let Some(stream) = &stream
    {
        check_terminal(
            stream,
            object,
            args.offset.unwrap_or(0),
            args.length.unwrap_or(u64::MAX),
        )?;
    }
    let written = match stream {
        Some(stream) => match write_stream(object, range, &stream, args.salvage) {
            // The reader has all that it wants, as with `head`.
            Err(Error::Io { cause, .. }) if cause.kind() == ErrorKind::BrokenPipe => {
                return Ok(Exit::Done);
            }
            Ok(written) if context.sync && is_disk(&stream.metadata()) => {
                let synced = stream.sync_all();
                synced.map_err(Failure::io(format!("write {}", quote(&path))))?;
                Ok(written)
            }
            written => written,
        },
        None => {
            process::begin_writing("no output was written");
            let options = TreeOptions::new().force(args.force);
            if args.salvage {
                object
                    .salvage(range, &path, &options)
                    .map(Written::salvaged)
            } else {
                object.save(range, &path, &options).map(Written::whole)
            }
        }
    };
    let Written { size, salvaged } = written.map_err(|error| {
        if has_remains(&error, object.info()) {
            Failure::from(error).advise(SALVAGE)
        } else {
            write_failure(error)
        }
    })?;
    summary.add(object.info().kind, size);
    summary.total.salvaged.extend(salvaged);
    summary.total.problems = object.problems();
    summary.total.away = object.away();
    let more = json!({"bytes_read": object.bytes_read()});
    finish(args, context, summary, &path, more)
}

struct Written {
    size: u64,
    /// Where zeros stand for lost bytes, if any do.
    salvaged: Option<Salvaged>,
}

impl Written {
    fn whole(size: u64) -> Self {
        Self {
            size,
            salvaged: None,
        }
    }

    fn salvaged(salvaged: Salvaged) -> Self {
        let has_losses = !salvaged.lost.is_empty();
        Self {
            size: salvaged.bytes,
            salvaged: has_losses.then_some(salvaged),
        }
    }
}

fn write_stream(
    object: &Object,
    range: impl RangeBounds<u64>,
    stream: &File,
    salvage: bool,
) -> lrrc::Result<Written> {
    if salvage {
        object
            .salvage_to(range, Waiting(stream))
            .map(Written::salvaged)
    } else {
        object.write_to(range, Waiting(stream)).map(Written::whole)
    }
}

/// Whether the error is a loss that leaves some of the object.
fn has_remains(error: &Error, object: &ObjectInfo) -> bool {
    let Error::Unrecoverable { ranges, .. } = error else {
        return false;
    };
    let lost: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    (1..object.size).contains(&lost)
}

fn finish(
    args: &Decode,
    context: &Context,
    mut summary: Summary,
    output: &Path,
    more: Value,
) -> Result<Exit> {
    let total = &mut summary.total;
    // Nothing is known to be wrong with a node that was not asked.
    total
        .problems
        .retain(|problem| !args.without.contains(&problem.node));
    let salvaged = |Salvaged { name, lost, .. }: &Salvaged| {
        let lost = json!({"lost": json::list(lost, json::range)});
        json::merge(json::named(name.as_bytes()), lost)
    };
    let keys = json!({
        "output": output.to_string_lossy(),
        "salvaged": json::list(&total.salvaged, salvaged),
        "superseded": total.superseded,
    });
    let stores = Stores::one(&args.store);
    summary.finish(context, "decoded", stores, json::merge(keys, more))
}

fn tree(args: &Decode, context: &Context, store: &Store, mut summary: Summary) -> Result<Exit> {
    let name = args.name.as_bytes();
    let path = tree_output(args)?;
    process::begin_writing("the files so far are whole; run it again for the rest");
    let mut options = TreeOptions::new().force(args.force).salvage(args.salvage);
    if let Some(time) = args.as_of {
        options = options.as_of(time);
    }
    let report = match store.get_tree(name, &path, &options) {
        Err(error @ (Error::NotFound { .. } | Error::Unrecoverable { .. })) => {
            return Err(lookup_failure(error, &args.store));
        }
        report => report.map_err(write_failure)?,
    };
    let has_lost_bytes = |skipped: &Skipped| match &skipped.error {
        Error::Unrecoverable { ranges, .. } => !ranges.is_empty(),
        _ => false,
    };
    let could_salvage = !args.salvage && report.failed.iter().any(has_lost_bytes);
    summary.add_tree(report, write_failure);
    let exit = finish(args, context, summary, &path, json!({}))?;
    if could_salvage {
        context.console.say(SALVAGE);
    }
    Ok(exit)
}

fn tree_output(args: &Decode) -> Result<PathBuf> {
    let clash = match &args.output {
        _ if args.offset.is_some() || args.length.is_some() => "--offset and --length need",
        Some(output) if is_standard_output(output) => "standard output takes",
        Some(output) => return Ok(output.clone()),
        None => return base_name(args),
    };
    let store = quote(&args.store);
    let name = quote(&args.name);
    Err(Failure::usage(format!(
        "{name} is a directory, and {clash} one file; `lrrc ls {store} {name}` lists its files"
    )))
}

fn write_failure(error: Error) -> Failure {
    match &error {
        Error::Io { cause, .. } if cause.kind() == ErrorKind::AlreadyExists => Failure {
            kind: "exists",
            ..Failure::from(error)
                .advise("add --force to replace it, or choose another path with -o")
        },
        _ => error.into(),
    }
}

/// The last component of NAME, which can lead nowhere but into the current directory.
fn base_name(args: &Decode) -> Result<PathBuf> {
    let mut parts = args.name.as_bytes().rsplit(|&byte| byte == b'/');
    match parts.find(|part| !part.is_empty()) {
        None | Some(b"." | b"..") => Err(Failure::usage(format!(
            "{} does not end in a file name; say where it goes with -o PATH",
            quote(&args.name)
        ))),
        Some(part) => Ok(OsStr::from_bytes(part).into()),
    }
}
