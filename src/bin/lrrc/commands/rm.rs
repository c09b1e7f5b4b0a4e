//! `lrrc rm`.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use lrrc::{Batch, Error, Name, Scan, Snapshot, Store};
use serde_json::json;

use super::lookup::{as_directory, directory_prefix, lookup_failure};
use super::trouble::{LeftOut, failure_json, report_failures, warn_of_missed};
use crate::args::Rm;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::text::{count, printable, quote};
use crate::{json, process};

pub fn run(args: &Rm, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let store = context.open(&args.store, args.names.last().map(AsRef::as_ref))?;
    let store = context.watched(&store, "deleting");
    let targets = targets(args, &store.snapshot()?)?;

    if args.dry_run {
        return list(args, context, &store.snapshot()?, &targets);
    }

    process::begin_writing("some objects may be deleted; the same command does the rest");
    let mut deletion = Deletion {
        args,
        batch: store.batch()?,
        deleted: 0,
        failed: Vec::new(),
    };
    let outcome = deletion.delete_all(&store, &targets);
    // Also after Ctrl-C, so that the next run has less to do.
    let committed = deletion.batch.finish();
    outcome?;
    let missed = committed?.missed;
    let mut failed = deletion.failed;
    context.tell_notices();
    if targets.len() == 1
        && let Some(LeftOut { failure, .. }) = failed.pop()
    {
        return Err(failure);
    }

    let exit = warn_of_missed(console, &missed, &args.store).max(report_failures(console, &failed));
    console.say(match store.settings().map(|settings| settings.keep) {
        _ if args.purge => format!("removed {} for good", count(deletion.deleted, "version")),
        Ok(keep) if !keep.is_zero() => format!(
            "deleted {}, which `lrrc undo` can bring back for {}",
            count(deletion.deleted, "object"),
            crate::text::duration(keep)
        ),
        _ => format!("deleted {}", count(deletion.deleted, "object")),
    });
    console.json(&json!({
        "deleted": deletion.deleted,
        "dry_run": false,
        "missed": json::list(&missed, json::node),
        "failed": json::list(&failed, failure_json),
    }))?;
    Ok(exit)
}

/// Lists what would be deleted, for `--dry-run`.
fn list(args: &Rm, context: &Context, snapshot: &Snapshot, targets: &[Target]) -> Result<Exit> {
    let console = &context.console;
    let mut planned = Vec::new();
    let mut failed = Vec::new();
    for Target { name, is_directory } in targets {
        let before = planned.len();
        for info in scan(args, snapshot, name) {
            let found = info?.name;
            if !is_directory && found.as_bytes() != name {
                break;
            }
            planned.push(found);
        }
        let is_unmatched = planned.len() == before;
        if let Err(error) = snapshot.stat(name)
            && is_unmatched
        {
            failed.push(LeftOut {
                name: name.clone(),
                failure: lookup_failure(error, &args.store),
            });
        }
    }
    let noun = if args.purge { "version" } else { "object" };
    let deleted = planned.len();
    planned.dedup();
    console.print(|out| {
        planned
            .iter()
            .try_for_each(|name| writeln!(out, "delete  {}", printable(&name.to_string())))
    })?;
    let exit = report_failures(console, &failed);
    console.say(format!(
        "would delete {}; leave out --dry-run to do it",
        count(deleted, noun)
    ));
    let change =
        |name: &Name| json::merge(json::named(name.as_bytes()), json!({"action": "delete"}));
    console.json(&json!({
        "deleted": deleted,
        "dry_run": true,
        "planned": json::list(&planned, change),
        "missed": [],
        "failed": json::list(&failed, failure_json),
    }))?;
    Ok(exit)
}

/// What the command would remove under `prefix`.
fn scan(args: &Rm, snapshot: &Snapshot, prefix: &[u8]) -> Scan {
    if args.purge {
        snapshot.versions(prefix)
    } else {
        snapshot.scan(prefix)
    }
}

/// The directory's prefix if `name` means one. For a purge, one that is only in the history counts.
fn directory_of(args: &Rm, snapshot: &Snapshot, name: &[u8]) -> Result<Option<Vec<u8>>> {
    if !args.purge {
        return Ok(as_directory(snapshot, name)?);
    }
    let first_at = |prefix: &[u8]| snapshot.versions(prefix).next().transpose();
    let is_object =
        !name.ends_with(b"/") && first_at(name)?.is_some_and(|info| info.name.as_bytes() == name);
    let prefix = directory_prefix(name);
    Ok((!is_object && first_at(&prefix)?.is_some()).then_some(prefix))
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Target {
    /// An object's name, or a directory's prefix.
    name: Vec<u8>,
    is_directory: bool,
}

/// What the typed names stand for, in order. One that lies in another's directory is left out.
fn targets(args: &Rm, snapshot: &Snapshot) -> Result<Vec<Target>> {
    let mut targets = BTreeSet::new();
    for name in args.names.iter().map(|name| name.as_bytes()) {
        let prefix = directory_of(args, snapshot, name)?;
        if !args.recursive
            && let Some(prefix) = &prefix
        {
            let objects = scan(args, snapshot, prefix).map_while(|info| info.ok());
            let name = quote(OsStr::from_bytes(name));
            return Err(Failure::usage(format!(
                "{name} is a directory of {}; `lrrc rm -r {} {name}` deletes them all",
                count(objects.count(), "object"),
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
    fn delete_all(&mut self, store: &Store, targets: &[Target]) -> Result<()> {
        for Target { name, is_directory } in targets {
            if *is_directory {
                self.delete_directory(store, name)?;
            } else {
                self.delete_object(name)?;
            }
        }
        Ok(())
    }

    /// It lists a page at a time, since an open catalog keeps its room on a disk that may be full.
    fn delete_directory(&mut self, store: &Store, prefix: &[u8]) -> Result<()> {
        const PAGE: usize = 16_384;
        let mut next = prefix.to_vec();
        loop {
            let mut scan = scan(self.args, &store.snapshot()?, prefix);
            scan.skip_to(&next);
            let names = scan.take(PAGE).map(|info| Ok(info?.name));
            let mut names = names.collect::<Result<Vec<Name>>>()?;
            let is_last_page = names.len() < PAGE;
            names.dedup();
            for name in &names {
                match self.remove(name.as_ref()) {
                    Ok(count) => self.deleted += count,
                    // Another writer has deleted it since it was listed.
                    Err(Error::NotFound { .. }) => {}
                    Err(error) => return Err(error.into()),
                }
                process::check_interruption()?;
            }
            match names.last() {
                Some(last) if !is_last_page => next = [last.as_bytes(), &[0]].concat(),
                _ => return Ok(()),
            }
        }
    }

    /// Deletes or purges one name, and returns how many versions have gone.
    fn remove(&self, name: &[u8]) -> lrrc::Result<usize> {
        if self.args.purge {
            return self.batch.purge(name);
        }
        self.batch.delete(name).map(|()| 1)
    }

    fn delete_object(&mut self, name: &[u8]) -> Result<()> {
        match self.remove(name) {
            Ok(count) => self.deleted += count,
            Err(error @ Error::NotFound { .. }) => {
                let failure = lookup_failure(error, &self.args.store);
                let name = name.to_vec();
                self.failed.push(LeftOut { name, failure });
            }
            Err(error) => return Err(error.into()),
        }
        process::check_interruption()
    }
}
