//! `lrrc decode`.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::Bound;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use lrrc::{Error, Object, ObjectKind, Store, TreeOptions};
use serde_json::json;

use super::summary::{Stores, Summary};
use super::{directory_prefix, lookup_failure};
use crate::args::Decode;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::process;
use crate::text::quote;

pub fn run(args: &Decode, context: &Context) -> Result<Exit> {
    if args.output.as_deref().is_some_and(is_standard_output) {
        context.console.reserve_output();
    }
    let summary = Summary::start();
    let store = context.open(&args.store, Some(&args.name))?;
    let store = context.watched(&store, "decoding");
    let name = args.name.as_bytes();
    match store.object(name) {
        Ok(object) if object.info().kind == ObjectKind::Directory => {
            tree(args, context, &store, None)
        }
        Ok(object) if name.ends_with(b"/") && object.info().size == 0 => {
            tree(args, context, &store, None)
        }
        Ok(object) => file(args, context, &object, summary),
        Err(_) if name.is_empty() => tree(args, context, &store, None),
        // With few nodes at hand, "no such object" cannot be told from "lost".
        Err(error @ (Error::NotFound { .. } | Error::Unrecoverable { .. })) => {
            tree(args, context, &store, Some(error))
        }
        Err(error) => Err(error.into()),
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
    let stream = match args.output.as_ref() == Some(&path) {
        true => open_stream(&path, args.force)?,
        false => None,
    };
    let written = match stream {
        Some(stream) => object.write_to(range, &stream).inspect(|_| {
            // Most streams cannot be synced, and a disk reports its own errors on writing.
            let _ = is_disk(&stream.metadata()).then(|| stream.sync_all());
        }),
        None => {
            process::begin_writing();
            object.save(range, &path, &TreeOptions::new().force(args.force))
        }
    };
    summary.add(object.info().kind, written.map_err(write_failure)?);
    summary.total.problems = object.problems();
    let more = json!({"output": path.to_string_lossy(), "bytes_read": object.bytes_read()});
    summary.finish(context, "decoded", Stores::one(&args.store), more)
}

/// `absent` is why no single object has the name, and is the error if no tree has it either.
fn tree(args: &Decode, context: &Context, store: &Store, absent: Option<Error>) -> Result<Exit> {
    let (name, mut summary) = (args.name.as_bytes(), Summary::start());
    let path = match &args.output {
        _ if args.offset.or(args.length).is_some() => Err("--offset and --length need"),
        Some(output) if is_standard_output(output) => Err("standard output takes"),
        Some(output) => Ok(Ok(output.clone())),
        None => Ok(base_name(args)),
    };
    let path = path.unwrap_or_else(|what| {
        Err(Failure::usage(format!(
            "{} is a directory, and {what} one file; `lrrc ls {} {0}` lists its files",
            quote(&args.name),
            quote(&args.store)
        )))
    });
    let path = match (path, absent) {
        (Err(_), Some(absent)) if !has_tree(store, name) => {
            return Err(lookup_failure(absent, &args.store));
        }
        (path, absent) => (path?, absent),
    };
    let (path, absent) = path;
    process::begin_writing();
    let report = match store.get_tree(name, &path, &TreeOptions::new().force(args.force)) {
        Err(error @ (Error::NotFound { .. } | Error::Unrecoverable { .. })) => {
            return Err(lookup_failure(absent.unwrap_or(error), &args.store));
        }
        report => report.map_err(write_failure)?,
    };
    summary.add_tree(report, write_failure);
    let more = json!({"output": path.to_string_lossy()});
    summary.finish(context, "decoded", Stores::one(&args.store), more)
}

fn has_tree(store: &Store, name: &[u8]) -> bool {
    let listing = store.list(directory_prefix(name));
    listing.is_ok_and(|listing| !listing.objects.is_empty())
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

/// Opens an output that must be written to and never replaced.
fn open_stream(path: &Path, force: bool) -> Result<Option<File>> {
    let found = fs::metadata(path);
    let opened = if is_standard_output(path) {
        standard_output()
    } else if is_disk(&found) && !force {
        let message = format!("{} is a disk; add --force to write over it", quote(path));
        return Err(Failure::new(Exit::Failed, "exists", message));
    } else if found.as_ref().is_ok_and(|found| !found.is_file()) {
        File::options().write(true).open(path)
    } else if names_open_file(path) {
        File::options().append(true).open(path)
    } else {
        return Ok(None);
    };
    opened
        .map(Some)
        .map_err(Failure::io(format!("write {}", quote(path))))
}

/// Unbuffered, since the standard library's handle searches all it is given for newlines.
fn standard_output() -> io::Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
}

fn is_standard_output(path: &Path) -> bool {
    let identity = |found: Metadata| (found.dev(), found.ino());
    let ours = || {
        standard_output()
            .and_then(|file| file.metadata())
            .ok()
            .map(identity)
    };
    path.as_os_str() == "-"
        || (names_open_file(path) && fs::metadata(path).is_ok_and(|f| Some(identity(f)) == ours()))
}

/// These are links to whatever the shell opened, which may well be a plain file.
fn names_open_file(path: &Path) -> bool {
    let known = [
        "/dev/stdout",
        "/dev/stderr",
        "/dev/stdin",
        "/dev/fd",
        "/proc/self/fd",
    ];
    known.iter().any(|known| path.starts_with(known))
}

fn is_disk(found: &io::Result<Metadata>) -> bool {
    found
        .as_ref()
        .is_ok_and(|found| found.file_type().is_block_device())
}
