//! `lrrc rm`.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use lrrc::{Batch, Error, Snapshot, Store};
use serde_json::json;

use super::lookup::{as_directory, lookup_failure};
use super::summary::{LeftOut, failure_json, report_failures, warn_of_missed};
use crate::args::Rm;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::text::{count, quote};
use crate::{json, process};

pub fn run(args: &Rm, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let store = context.open(&args.store, args.names.last().map(AsRef::as_ref))?;
    let store = context.watched(&store, "deleting");
    let targets = targets(args, &store.snapshot()?)?;

    process::begin_writing("some objects may be deleted; the same command does the rest");
    let mut deletion = Deletion {
        args,
        batch: store.batch()?,
        deleted: 0,
        failed: Vec::new(),
    };
    let outcome = deletion.all(&store, &targets);
    // Also after Ctrl-C, so that the next run has less to do.
    let committed = deletion.batch.finish();
    outcome?;
    let (missed, mut failed) = (committed?.missed, deletion.failed);
    context.tell_notices();
    if targets.len() == 1
        && let Some((_, failure)) = failed.pop()
    {
        return Err(failure);
    }

    let exit = warn_of_missed(console, &missed, &args.store).max(report_failures(console, &failed));
    console.say(format!("deleted {}", count(deletion.deleted, "object")));
    console.json(&json!({
        "deleted": deletion.deleted,
        "missed": json::list(&missed, json::node),
        "failed": json::list(&failed, failure_json),
    }))?;
    Ok(exit)
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Target {
    /// An object's name, or a directory's prefix.
    name: Vec<u8>,
    is_directory: bool,
}

/// In order, and none that lies in another.
fn targets(args: &Rm, snapshot: &Snapshot) -> Result<Vec<Target>> {
    let mut targets = BTreeSet::new();
    for name in args.names.iter().map(|name| name.as_bytes()) {
        let prefix = as_directory(snapshot, name)?;
        if let Some(prefix) = prefix.as_ref().filter(|_| !args.recursive) {
            let name = quote(OsStr::from_bytes(name));
            return Err(Failure::usage(format!(
                "{name} is a directory of {}; `lrrc rm -r {} {name}` deletes them all",
                count(
                    snapshot.scan(prefix).map_while(|info| info.ok()).count(),
                    "object"
                ),
                quote(&args.store)
            )));
        }
        targets.insert(Target {
            is_directory: prefix.is_some(),
            name: prefix.unwrap_or_else(|| name.to_vec()),
        });
    }
    let mut targets = Vec::from_iter(targets);
    targets.dedup_by(|next, earlier| earlier.is_directory && next.name.starts_with(&earlier.name));
    Ok(targets)
}

struct Deletion<'a> {
    args: &'a Rm,
    batch: Batch,
    deleted: usize,
    failed: Vec<LeftOut>,
}

impl Deletion<'_> {
    fn all(&mut self, store: &Store, targets: &[Target]) -> Result<()> {
        for Target { name, is_directory } in targets {
            if !is_directory {
                self.one(name)?;
                continue;
            }
            self.directory(store, name)?;
        }
        Ok(())
    }

    /// It lists a page at a time, since an open catalog keeps its room on a disk that may be full.
    fn directory(&mut self, store: &Store, prefix: &[u8]) -> Result<()> {
        const PAGE: usize = 16_384;
        let mut next = prefix.to_vec();
        loop {
            let mut scan = store.snapshot()?.scan(prefix);
            scan.skip_to(&next);
            let names = scan.take(PAGE).map(|info| Ok(info?.name));
            let names = names.collect::<Result<Vec<_>>>()?;
            for name in &names {
                match self.batch.delete(name) {
                    Ok(()) => self.deleted += 1,
                    // Another writer has deleted it since it was listed.
                    Err(Error::NotFound { .. }) => {}
                    Err(error) => return Err(error.into()),
                }
                process::interruption().map_or(Ok(()), Err)?;
            }
            match names.last() {
                Some(last) if names.len() == PAGE => next = [last.as_bytes(), &[0]].concat(),
                _ => return Ok(()),
            }
        }
    }

    fn one(&mut self, name: &[u8]) -> Result<()> {
        match self.batch.delete(name) {
            Ok(()) => self.deleted += 1,
            Err(error @ Error::NotFound { .. }) => {
                let failure = lookup_failure(error, &self.args.store);
                self.failed.push((name.to_vec(), failure));
            }
            Err(error) => return Err(error.into()),
        }
        process::interruption().map_or(Ok(()), Err)
    }
}
