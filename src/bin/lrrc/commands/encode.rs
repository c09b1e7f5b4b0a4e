//! `lrrc encode`.

use lrrc::{Error, PutOptions, Source, TreeOptions};
use serde_json::json;

use super::FEW_WRITES;
use super::inputs::{self, Input, Kind};
use super::summary::{Stores, Summary};
use crate::args::Encode;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::process::{self, Interruptible};

pub fn run(args: &Encode, context: &Context) -> Result<Exit> {
    let (inputs, unreadable) = inputs::check(args)?;
    let mut summary = Summary::start();
    let store = context.open_or_create(&args.store, args.layout)?;
    inputs::check_apart(&inputs, &store.directories())?;
    let store = context.watched(&store, "encoding");
    process::begin_writing(super::RESUMABLE);
    for (name, failure) in unreadable {
        summary.add_failure(&name, failure);
    }

    let is_tree = |input: &Input| matches!(input.kind, Kind::Directory);
    let (trees, files): (Vec<_>, Vec<_>) = inputs.into_iter().partition(is_tree);
    for Input { name, path, .. } in trees {
        let report = store.put_tree(name, path, &TreeOptions::new().force(args.force))?;
        summary.add_tree(report, Failure::from);
    }

    let batch = (files.len() > FEW_WRITES)
        .then(|| store.batch())
        .transpose()?;
    let outcome = files
        .into_iter()
        .try_for_each(|Input { name, path, kind }| {
            let mut stream;
            let source = match kind {
                Kind::Stream(file) => {
                    stream = Interruptible(file);
                    Source::Reader(&mut stream)
                }
                _ => Source::File(path),
            };
            let stored = match &batch {
                Some(batch) => batch.put(&name, source, &PutOptions::new()),
                None => store
                    .put_with(&name, source, &PutOptions::new())
                    .map(|written| {
                        summary.add_missed(written.missed);
                        written.object
                    }),
            };
            match stored {
                Ok(info) => summary.add(info.kind, info.size),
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
    let committed = batch.map(|batch| batch.finish()).transpose();
    outcome?;
    summary.add_missed(committed?.map(|done| done.missed).unwrap_or_default());

    let more = json!({"layout": store.layout().to_string()});
    summary.finish(context, "encoded", Stores::one(&args.store), more)
}
