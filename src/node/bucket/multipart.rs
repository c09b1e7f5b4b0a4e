//! Beginning and completing an upload in parts.
//!
//! A completion cannot be repeated: if its answer is lost, many servers tell the retry that there is
//! no such upload. So each upload carries a random mark, by which its file is known from an older one
//! of the same name and size.

use std::sync::Arc;

use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{Attribute, Attributes, GetOptions, MultipartId, ObjectStore};

use super::client::Client;
use super::fault::Fault;
use super::runtime::random;

const MARK: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("lrrc-upload"));

pub(super) struct Multipart {
    pub id: MultipartId,
    mark: String,
}

impl Multipart {
    /// Makes one attempt to begin an upload.
    pub async fn begin(client: &Client, key: &Path) -> Result<Self, Fault> {
        let mark = format!("{:016x}", random()?);
        let attributes = Attributes::from_iter([(MARK, mark.clone())]);
        let begun = client.s3.create_multipart_opts(key, attributes.into());
        Ok(Self {
            id: begun.await?,
            mark,
        })
    }

    /// Makes one attempt to complete the upload.
    pub async fn complete(
        &self,
        client: &Client,
        key: &Path,
        parts: &[PartId],
    ) -> Result<(), Fault> {
        client
            .s3
            .complete_multipart(key, &self.id, parts.to_vec())
            .await?;
        Ok(())
    }

    /// Whether the upload of `size` bytes is done, given the `outcome` of all attempts to complete it.
    pub async fn judge(
        &self,
        client: &Arc<Client>,
        key: &Path,
        size: u64,
        outcome: Result<(), Fault>,
    ) -> Result<(), Fault> {
        let Err(fault) = outcome else { return Ok(()) };
        // Not `HEAD`, whose failures have no body to tell their cause.
        let first_byte = || {
            client
                .s3
                .get_opts(key, GetOptions::new().with_range(Some(0..1)))
        };
        let Ok(file) = client.request(first_byte).await else {
            return Err(fault);
        };
        let mark = file.attributes.get(&MARK).map(AsRef::as_ref);
        if mark == Some(self.mark.as_str()) && file.meta.size == size {
            return Ok(());
        }
        Err(fault)
    }
}
