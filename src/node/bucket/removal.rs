//! Deleting many files in few requests.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use quick_xml::escape::escape;
use serde::Deserialize;

use super::answer;
use super::client::Client;
use super::fault::{Cause, Fault};
use super::lease::Permission;

/// The most keys that S3 takes in one request.
const BATCH: usize = 1000;
/// Single deletes that are under way together.
const AT_ONCE: usize = 16;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Outcome {
    #[serde(default)]
    deleted: Vec<Deleted>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Deleted {
    key: String,
}

/// Whatever a batch does not name as deleted is deleted singly, which also gives the cause of a
/// failure. That covers servers that have no batches.
pub(super) async fn remove_all(permission: &Permission, keys: &[Path]) -> Result<(), Fault> {
    let client = &permission.client;
    for batch in keys.chunks(BATCH) {
        let mut deleted = HashSet::new();
        if batch.len() > 1 && !client.refuses_batches.load(Relaxed) {
            match permission.write(|| delete_batch(client, batch)).await {
                Ok(keys) => deleted = keys,
                Err(fault) if matches!(fault.cause, Cause::Link | Cause::Silence) => {
                    return Err(fault);
                }
                Err(_) => client.refuses_batches.store(true, Relaxed),
            }
        }
        let left = batch.iter().filter(|key| !deleted.contains(key.as_ref()));
        let deletes = Vec::from_iter(left.map(|key| permission.write(|| client.delete(key))));
        let deletes = stream::iter(deletes).buffer_unordered(AT_ONCE);
        deletes.try_collect::<()>().await?;
    }
    Ok(())
}

async fn delete_batch(client: &Client, keys: &[Path]) -> Result<HashSet<String>, Fault> {
    let object = |key: &Path| format!("<Object><Key>{}</Key></Object>", escape(key.as_ref()));
    let objects = String::from_iter(keys.iter().map(object));
    let body =
        format!(r#"<Delete xmlns="http://s3.amazonaws.com/doc/2006-03-01/">{objects}</Delete>"#);
    let document = client.ask_bucket(&[("delete", "")], Some(body)).await?;
    // Not worth a retry, since single deletes will do.
    let unclear = |fault: Fault| Fault::new(ErrorKind::ConnectionAborted, fault.to_string());
    let outcome: Outcome = answer::parse(&document.body, "DeleteResult").map_err(unclear)?;
    Ok(outcome.deleted.into_iter().map(|file| file.key).collect())
}
