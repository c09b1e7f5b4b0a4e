//! The lock of release 0.1.0: a lease in the one file `lrrc-lock`, which is empty while it is free.
//!
//! A bucket that has this file may hold a store that such a writer can still change, so a new writer
//! takes both locks. Once it has written, the store is one that the old release refuses, and it
//! deletes the file.

use std::io::ErrorKind;
use std::sync::Arc;

use object_store::{ObjectStore, PutMode, UpdateVersion};

use super::survey::Holder;
use crate::node::LOCK;
use crate::node::bucket::client::{Client, Versioned};
use crate::node::bucket::fault::{Cause, Fault};

/// The file, if `holder` has it.
pub(super) async fn read_own(
    client: &Arc<Client>,
    holder: &Holder,
) -> Result<Option<Versioned>, Fault> {
    let file = client.read_versioned(LOCK).await?;
    Ok(file.filter(|file| is_held_by(file, holder)))
}

pub(super) fn is_held_by(file: &Versioned, holder: &Holder) -> bool {
    Holder::of_record(&file.content).as_ref() == Some(holder)
}

/// Writes `record` over `seen`. Returns false if the file has changed since.
pub(super) async fn replace(
    client: &Arc<Client>,
    seen: &Versioned,
    record: &str,
) -> Result<bool, Fault> {
    let key = client.key(LOCK)?;
    let put = |mode: PutMode| {
        let key = &key;
        client.change(move || {
            client
                .s3
                .put_opts(key, record.to_owned().into(), mode.clone().into())
        })
    };
    let Some(quoted) = seen.e_tag.as_deref() else {
        return put(PutMode::Overwrite).await.map(|_| true);
    };
    // Some servers match a tag only without its quotes.
    for tag in [quoted, quoted.trim_matches('"')] {
        let unchanged = UpdateVersion {
            e_tag: Some(tag.to_owned()),
            version: None,
        };
        match put(PutMode::Update(unchanged)).await {
            Ok(_) => return Ok(true),
            Err(fault) if fault.kind == ErrorKind::Unsupported => {
                return put(PutMode::Overwrite).await.map(|_| true);
            }
            Err(fault) if fault.cause != Cause::Condition && fault.kind != ErrorKind::NotFound => {
                return Err(fault);
            }
            Err(_) => {}
        }
        let now = client.read_versioned(LOCK).await?.map(|file| file.content);
        if now.as_ref() != Some(&seen.content) {
            // A retry is refused if its first attempt landed.
            return Ok(now.is_some_and(|content| content == record.as_bytes()));
        }
    }
    // The server refuses a condition that holds, so it is no better than one without conditions.
    put(PutMode::Overwrite).await.map(|_| true)
}
