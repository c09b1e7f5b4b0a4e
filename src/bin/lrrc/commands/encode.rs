//! `lrrc encode`.

use std::fs;
use std::path::Path;

use lrrc::{
    Batch, Error, ObjectInfo, ObjectKind, Planned, PutOptions, Snapshot, Source, Store, TreeOptions,
};
use serde_json::{Value, json};

use super::inputs::{self, Input, Kind};
use super::summary::{Stores, Summary};
use super::trouble::LeftOut;
use crate::args::Encode;
use crate::context::{Context, check_local};
use crate::exit::{Exit, Failure, Result};
use crate::json;
use crate::process::{self, Interruptible};
use crate::text::{self, quote};

pub fn run(args: &Encode, context: &Context) -> Result<Exit> {
    let _ = context.console.store.set(quote(&args.store));
    let options = TreeOptions::new()
        .force(args.force)
        .delete(args.delete)
        .one_file_system(args.one_file_system)
        .dry_run(args.dry_run)
        .exclude(&args.exclude)?;
    let (inputs, unreadable) = inputs::check(args, &options)?;
    if args.no_create && is_blank(&args.store) {
        let store = quote(&args.store);
        let message = format!(
            "there is no store in {store}, and --no-create forbids making one; is its disk mounted?"
        );
        return Err(Failure::new(Exit::Failed, "not_a_store", message));
    }
    let mut summary = Summary::start();
    summary.dry_run = args.dry_run;
    let empty_store;
    let store = if args.dry_run && is_blank(&args.store) {
        // A dry run makes no store, so it compares with an empty one elsewhere.
        check_local(&args.store)?;
        empty_store = tempfile::tempdir().map_err(Failure::io("make a temporary directory"))?;
        context
            .console
            .say(format!("would make the store {}", quote(&args.store)));
        let options = context.options.clone().sync(false);
        options.open_or_create(empty_store.path(), args.layout)?
    } else {
        context.open_or_create(&args.store, args.layout)?
    };
    inputs::check_apart(&inputs, &store.directories(), &options)?;
    let activity = if args.dry_run {
        "comparing"
    } else {
        "encoding"
    };
    let store = context.watched(&store, activity);
    let leaves = if args.dry_run {
        "nothing was written"
    } else {
        super::RESUMABLE
    };
    process::begin_writing(leaves);
    for LeftOut { name, failure } in unreadable {
        summary.add_failure(&name, failure);
    }

    let is_tree = |input: &Input| matches!(input.kind, Kind::Directory);
    let (trees, files): (Vec<_>, Vec<_>) = inputs.into_iter().partition(is_tree);
    let options = with_delete_limit(args, &store, &trees, options)?;
    for Input { name, path, .. } in trees {
        summary.add_tree(store.put_tree(name, path, &options)?, Failure::from);
    }
    if args.dry_run {
        plan_files(&store, files, &mut summary)?;
    } else {
        put_files(args, context, &store, files, &mut summary)?;
    }
    summary.print_planned(&context.console)?;
    let more = figures(args, &store, &summary);
    let verb = if args.dry_run {
        "would encode"
    } else {
        "encoded"
    };
    summary.finish(context, verb, Stores::one(&args.store), more)
}

/// The limit is for the whole command, so several trees are counted together before any is stored.
fn with_delete_limit(
    args: &Encode,
    store: &Store,
    trees: &[Input],
    options: TreeOptions,
) -> Result<TreeOptions> {
    let Some(limit) = args.max_delete else {
        return Ok(options);
    };
    if trees.len() > 1 {
        let mut count = 0;
        let counting = options.clone().dry_run(true).max_delete(0);
        for Input { name, path, .. } in trees {
            match store.put_tree(name, path, &counting) {
                Err(Error::TooManyDeletes { count: more, .. }) => count += more,
                outcome => drop(outcome?),
            }
        }
        if count > limit {
            return Err(Failure::too_many_deletes(format!(
                "{count} stored objects would be deleted, and the limit is {limit}"
            )));
        }
    }
    Ok(options.max_delete(limit))
}

/// Whether a store would be made here.
fn is_blank(directory: &Path) -> bool {
    match fs::read_dir(directory) {
        Ok(entries) => entries
            .flatten()
            .all(|entry| entry.file_name() == "lost+found"),
        Err(_) => !directory.exists(),
    }
}

/// A batch for several files, and the store as it was before them.
struct FileBatch {
    batch: Batch,
    before: Snapshot,
}

fn put_files(
    args: &Encode,
    context: &Context,
    store: &Store,
    files: Vec<Input>,
    summary: &mut Summary,
) -> Result<()> {
    let batch = match files.len() {
        0 | 1 => None,
        _ => Some(FileBatch {
            batch: store.batch()?,
            before: store.snapshot()?,
        }),
    };
    let outcome = files.into_iter().try_for_each(|input| {
        let name = input.name.clone();
        match put_file(store, batch.as_ref(), input, summary) {
            Ok((new, old)) => {
                summary.add(new.kind, new.size);
                summary.total.replaced += usize::from(old.is_some());
                if let Some(old) = old.filter(|old| new.size == 0 && old.size > 0) {
                    context.console.warn(format!(
                        "the input was empty, and has replaced the {} of {:?}; \
                         if that was not meant, check what produced it and encode it again",
                        text::bytes(old.size),
                        old.name
                    ));
                }
            }
            Err(error @ (Error::Io { .. } | Error::SourceChanged { .. }))
                if args.paths.len() > 1 =>
            {
                summary.add_failure(&name, error.into());
            }
            Err(error) => return Err(error),
        }
        Ok(())
    });
    // Also after Ctrl-C, so that finished files are kept.
    let committed = batch
        .map(|FileBatch { batch, .. }| batch.finish())
        .transpose();
    outcome?;
    summary.add_missed(committed?.map(|done| done.missed).unwrap_or_default());
    Ok(())
}

/// Returns the new object, and the one that it replaces.
fn put_file(
    store: &Store,
    batch: Option<&FileBatch>,
    Input { name, path, kind }: Input,
    summary: &mut Summary,
) -> lrrc::Result<(ObjectInfo, Option<ObjectInfo>)> {
    let mut stream;
    let source = match kind {
        Kind::Stream(file) => {
            stream = Interruptible(file);
            Source::Reader(&mut stream)
        }
        _ => Source::File(path),
    };
    if let Some(FileBatch { batch, before }) = batch {
        let old = before.stat(&name).ok();
        return Ok((batch.put(&name, source, &PutOptions::new())?, old));
    }
    let written = store.put_with(&name, source, &PutOptions::new())?;
    summary.add_missed(written.missed);
    Ok((written.object, written.replaced))
}

/// Counts what `put_files` would store. A stream is not read, so it counts as empty.
fn plan_files(store: &Store, files: Vec<Input>, summary: &mut Summary) -> Result<()> {
    for Input { name, path, kind } in files {
        let size = match fs::metadata(path) {
            Ok(found) if matches!(kind, Kind::File) => found.len(),
            _ => 0,
        };
        summary.add(ObjectKind::File, size);
        let change = match store.stat(&name) {
            Ok(_) => Planned::Replace(name),
            Err(Error::NotFound { .. }) => Planned::Add(name),
            Err(error) => return Err(error.into()),
        };
        summary.total.replaced += usize::from(matches!(change, Planned::Replace(_)));
        summary.total.planned.push(change);
    }
    Ok(())
}

fn figures(args: &Encode, store: &Store, summary: &Summary) -> Value {
    let total = &summary.total;
    json!({
        "layout": store.layout().to_string(),
        "replaced": total.replaced,
        "deleted": total.deleted,
        "excluded": total.excluded,
        "moved": total.moved,
        "vanished": total.vanished,
        "emptied": json::list(&total.emptied, |name| json::named(name)),
        "warnings": total.warnings,
        "not_kept": {
            "hard_links": total.not_kept.hard_links,
            "owners": total.not_kept.owners,
            "extended_attributes": total.not_kept.extended_attributes,
        },
        "dry_run": args.dry_run,
        "planned": summary.planned_json(),
    })
}
