//! `lrrc rm`.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use lrrc::{Batch, Error, Listing, NodeStatus, Store};
use serde_json::json;

use super::summary::{failure_json, report_failures, warn_of_missed};
use super::{FEW_WRITES, directory_prefix, lookup_failure};
use crate::args::Rm;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::text::{count, quote};
use crate::{json, process};

pub fn run(args: &Rm, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let store = context.open(&args.store, args.names.last().map(AsRef::as_ref))?;
    let store = context.watched(&store, "listing");
    let plan = plan(args, &store)?;

    process::begin_writing("some objects may be deleted; the same command does the rest");
    let batch = (plan.names.len() > FEW_WRITES)
        .then(|| store.batch())
        .transpose()?;
    let (mut deleted, mut failed, mut missed) = (0, Vec::new(), Vec::new());
    let outcome = plan.names.iter().try_for_each(|name| {
        match delete(&store, batch.as_ref(), name, &mut missed) {
            Ok(()) => deleted += 1,
            Err(error @ Error::NotFound { .. }) => {
                failed.push((name.clone(), lookup_failure(error, &args.store)));
            }
            Err(error) => return Err(error.into()),
        }
        process::interruption().map_or(Ok(()), Err)
    });
    let committed = batch.map(Batch::finish).transpose();
    outcome?;
    missed.extend(committed?.into_iter().flat_map(|done| done.missed));
    if plan.names.len() == 1
        && let Some((_, failure)) = failed.pop()
    {
        return Err(failure);
    }
    missed.sort_by_key(|status| status.node);
    missed.dedup_by_key(|status| status.node);

    let mut exit =
        warn_of_missed(console, &missed, &args.store).max(report_failures(console, &failed));
    if plan.unlisted {
        let store = quote(&args.store);
        console.error(format!(
            "the directory may hold more than the nodes at hand can name; see `lrrc status {store}`"
        ));
        exit = Exit::Lost;
    }
    console.say(format!("deleted {}", count(deleted, "object")));
    console.json(&json!({
        "deleted": deleted,
        "missed": json::list(&missed, json::node),
        "failed": json::list(&failed, failure_json),
    }))?;
    Ok(exit)
}

fn delete(
    store: &Store,
    batch: Option<&Batch>,
    name: &[u8],
    missed: &mut Vec<NodeStatus>,
) -> lrrc::Result<()> {
    match batch {
        Some(batch) => batch.delete(name),
        None => store.delete(name).map(|done| missed.extend(done.missed)),
    }
}

struct Plan {
    names: BTreeSet<Vec<u8>>,
    unlisted: bool,
}

/// As in `decode`, a name is a directory only if no object has it or if it ends in a slash.
fn plan(args: &Rm, store: &Store) -> Result<Plan> {
    let (mut names, mut unlisted) = (BTreeSet::new(), false);
    let mut listing: Option<Listing> = None;
    for name in args.names.iter().map(|name| name.as_bytes()) {
        let is_object = match store.stat(name) {
            Ok(info) => !name.ends_with(b"/") || info.size > 0,
            Err(Error::NotFound { .. }) => false,
            Err(Error::Unrecoverable { .. }) => true,
            Err(error) => return Err(error.into()),
        };
        if is_object {
            names.insert(name.to_vec());
            continue;
        }
        let all = match &mut listing {
            Some(all) => all,
            empty => empty.insert(store.list("")?),
        };
        let prefix = directory_prefix(name);
        let first = all
            .objects
            .partition_point(|info| *info.name.as_bytes() < *prefix);
        let after = all.objects[first..].iter().map(|info| info.name.as_bytes());
        let inside = Vec::from_iter(after.take_while(|name| name.starts_with(&prefix)));
        if inside.is_empty() {
            names.insert(name.to_vec());
        } else if args.recursive {
            names.extend(inside.into_iter().map(<[u8]>::to_vec));
            unlisted |= !all.complete;
        } else {
            let name = quote(OsStr::from_bytes(name));
            return Err(Failure::usage(format!(
                "{name} is a directory of {}; `lrrc rm -r {} {name}` deletes them all",
                count(inside.len(), "object"),
                quote(&args.store)
            )));
        }
    }
    Ok(Plan { names, unlisted })
}
