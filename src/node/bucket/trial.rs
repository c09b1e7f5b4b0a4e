//! Trying a server out before any data goes there.

use std::io::ErrorKind;
use std::sync::Arc;

use bytes::Bytes;
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};
use serde::Deserialize;

use super::answer;
use super::client::Client;
use super::fault::{Cause, Fault};
use super::listing::{list, list_in_pages};
use super::multipart::Multipart;
use super::runtime::random;

const CONTENT_BYTES: usize = 6000;

const VERSIONED: &str = "the bucket keeps old versions, so deletes free no space and each write \
    leaves versions of its lock; add a lifecycle rule that expires noncurrent versions and delete \
    markers, or turn versioning off";
const UNCONDITIONAL: &str = "the server has no conditional writes; lrrc keeps writers apart without \
    them, provided that its listings always show every finished write, as they did just now";

/// Fails if the server lacks something that a store needs, and otherwise returns any warnings.
pub(super) async fn try_out(client: &Arc<Client>) -> Result<Vec<String>, Fault> {
    let trial = Trial {
        client,
        stem: format!("lrrc-trial-{:016x}-", random()?),
        content: (0..CONTENT_BYTES).map(|at| (at % 251) as u8).collect(),
    };
    let warnings = trial.write_and_read().await;
    let cleared = trial.clear().await;
    let warnings = warnings?;
    cleared?;
    Ok(warnings)
}

struct Trial<'a> {
    client: &'a Arc<Client>,
    /// How the paths of its files begin.
    stem: String,
    content: Bytes,
}

/// The files of a trial. Each is written once, since some servers take one write a second to a key.
const WHOLE: &str = "whole";
const IN_PARTS: &str = "in-parts";
const CONDITIONAL: &str = "conditional";

impl Trial<'_> {
    fn path(&self, file: &str) -> String {
        format!("{}{file}", self.stem)
    }

    fn key(&self, file: &str) -> Result<Path, Fault> {
        self.client.key(&self.path(file))
    }

    async fn write_and_read(&self) -> Result<Vec<String>, Fault> {
        let got_version = self.put_whole().await.map_err(failed("write a file"))?;
        let in_parts = self.put_in_parts().await;
        in_parts.map_err(failed("write a file in parts"))?;
        for file in [WHOLE, IN_PARTS] {
            let read = self.read_range(file).await;
            read.map_err(failed("read a range of a file"))?;
        }
        self.list_both().await.map_err(failed("list files"))?;

        let mut warnings = Vec::new();
        if self.is_versioned().await.unwrap_or(got_version) {
            warnings.push(VERSIONED.to_owned());
        }
        if !self.refuses_false_condition().await? {
            warnings.push(UNCONDITIONAL.to_owned());
        }
        Ok(warnings)
    }

    /// Returns whether the server gave the file a version.
    async fn put_whole(&self) -> Result<bool, Fault> {
        let key = self.key(WHOLE)?;
        let put = || self.client.s3.put(&key, self.content.clone().into());
        let version = self.client.change(put).await?.version;
        Ok(version.is_some_and(|version| !matches!(&*version, "" | "null")))
    }

    async fn put_in_parts(&self) -> Result<(), Fault> {
        let client = self.client;
        let s3 = &self.client.s3;
        let key = self.key(IN_PARTS)?;
        let multipart = client.change(|| Multipart::begin(client, &key)).await?;
        let id = &multipart.id;
        let upload = async {
            let put = || s3.put_part(&key, id, 0, self.content.clone().into());
            let parts = [client.change(put).await?];
            let completed = client
                .change(|| multipart.complete(client, &key, &parts))
                .await;
            multipart
                .judge(client, &key, CONTENT_BYTES as u64, completed)
                .await
        };
        let outcome = upload.await;
        if outcome.is_err() {
            let _ = client.change(|| s3.abort_multipart(&key, id)).await;
        }
        outcome
    }

    async fn read_range(&self, file: &str) -> Result<(), Fault> {
        let fetched = self.client.read(&self.path(file), 1000..5000).await?;
        if fetched.chunks.concat() == self.content[1000..5000] {
            Ok(())
        } else {
            Err(Fault::lacking("sends other bytes than it was given"))
        }
    }

    /// In pages of one key, so that a server which cannot go on to the next page is found out.
    async fn list_both(&self) -> Result<(), Fault> {
        let listing = list_in_pages(self.client, &self.stem, Some("1")).await?;
        let is_listed = |file| listing.contains_key(&self.path(file));
        if is_listed(WHOLE) && is_listed(IN_PARTS) {
            Ok(())
        } else {
            Err(Fault::lacking(
                "does not list a file that it has just taken",
            ))
        }
    }

    /// `None` if the server does not say, or the credentials may not ask.
    async fn is_versioned(&self) -> Option<bool> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Versioning {
            status: Option<String>,
        }
        let ask = self.client.ask_bucket(&[("versioning", "")], None);
        let document = self.client.once(ask).await.ok()?;
        let versioning: Versioning =
            answer::parse(&document.body, "VersioningConfiguration").ok()?;
        Some(versioning.status.is_some_and(|status| status == "Enabled"))
    }

    async fn refuses_false_condition(&self) -> Result<bool, Fault> {
        let s3 = &self.client.s3;
        let key = self.key(CONDITIONAL)?;
        let mode = PutMode::Update(UpdateVersion {
            e_tag: Some("\"0\"".to_owned()),
            version: None,
        });
        let put = || s3.put_opts(&key, self.content.clone().into(), mode.clone().into());
        let Err(fault) = self.client.change(put).await else {
            return Ok(false);
        };
        Ok(fault.cause == Cause::Condition || fault.kind == ErrorKind::NotFound)
    }

    async fn clear(&self) -> Result<(), Fault> {
        let paths = [WHOLE, IN_PARTS, CONDITIONAL].map(|file| self.path(file));
        let cleared = async {
            self.client.delete_each(&paths).await?;
            if list(self.client, &self.stem).await?.is_empty() {
                Ok(())
            } else {
                Err(Fault::lacking("still lists a file that it has deleted"))
            }
        };
        cleared.await.map_err(failed("delete a file"))
    }
}

fn failed(step: &str) -> impl Fn(Fault) -> Fault {
    move |fault| {
        // The node is not merely without the file.
        let kind = match fault.kind {
            ErrorKind::NotFound => ErrorKind::ConnectionAborted,
            kind => kind,
        };
        Fault::new(kind, format!("cannot {step} there: {fault}"))
    }
}
