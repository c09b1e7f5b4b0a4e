//! A node in an S3 bucket, through the `object_store` crate. `docs/s3.md` is its manual.
//!
//! - `address` parses the location, and `settings` adds what the environment says.
//! - `http` carries one request, `activity` times out a silent one, and `answer` checks a success.
//!   `client` retries it, and `fault` says why it failed.
//! - `listing` and `removal` are the requests about many files, and `trial` is what `init` tries.
//! - `lease` is the lock and the claims. `parts` cuts a file into parts, and `upload` sends them as
//!   `window` allows, between the two requests of `multipart`.
//!
//! Async code runs on `runtime`'s threads and goes no further than this folder, which may import
//! the rest of `node`.

mod activity;
mod address;
mod answer;
mod client;
mod fault;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod http;
mod lease;
mod listing;
mod multipart;
mod parts;
mod removal;
mod runtime;
mod settings;
mod trial;
mod upload;
mod window;

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;

use self::address::Address;
use self::client::Client;
use self::fault::Fault;
use self::lease::{Leases, Permission};
use self::runtime::wait;
use self::upload::Upload;
use super::{
    Node, NodeClaim, NodeFile, NodeKind, NodeLock, NodeWriter, OBJECTS, Storage, WriteHint,
    check_claim_name, claim_refusal, relative_path, subfolder_of,
};
use crate::shard::CatalogFile;

/// What opening a file fetches along with its size: nearly always all of its metadata.
const FIRST_BYTES: u64 = 4096;
/// What opening a file of the catalog fetches. A commit or a short run then costs one round trip.
const FIRST_CATALOG_BYTES: u64 = 256 << 10;

/// The node at an `s3://` location. The error repeats no part of `url`, which may hold a secret.
pub(super) fn node(url: &str, settings: super::Settings) -> Result<Arc<dyn Node>, String> {
    Ok(Arc::new(BucketNode {
        address: Address::parse(url)?,
        timeout: settings.timeout,
        client: OnceLock::new(),
        leases: Arc::default(),
    }))
}

struct BucketNode {
    address: Address,
    timeout: Duration,
    /// Made at first use, so that missing credentials cost this node and not the whole store.
    client: OnceLock<Result<Arc<Client>, Fault>>,
    leases: Arc<Leases>,
}

impl BucketNode {
    fn client(&self) -> io::Result<Arc<Client>> {
        let connect = || Client::new(&self.address, self.timeout).map(Arc::new);
        Ok(self.client.get_or_init(connect).clone()?)
    }

    fn permission(&self) -> io::Result<Permission> {
        Ok(Permission::new(self.client()?, &self.leases)?)
    }
}

impl fmt::Debug for BucketNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BucketNode").field(&self.location()).finish()
    }
}

impl Node for BucketNode {
    fn location(&self) -> String {
        self.address.text.clone()
    }

    fn kind(&self) -> NodeKind {
        NodeKind::Bucket
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let client = self.client()?;
        let start = match subfolder_of(prefix) {
            Some(subfolder) => format!("{OBJECTS}/{subfolder}/{prefix}"),
            None => format!("{OBJECTS}/{prefix}"),
        };
        let listing = wait(async move { listing::list(&client, &start).await })?;
        let name = |path: String| {
            let (_, name) = path.rsplit_once('/')?;
            (relative_path(name).ok()? == path).then(|| name.to_owned())
        };
        Ok(listing.into_keys().filter_map(name).collect())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        let client = self.client()?;
        let path = relative_path(name)?;
        let first_bytes = match CatalogFile::parse(name) {
            Some(_) => FIRST_CATALOG_BYTES,
            None => FIRST_BYTES,
        };
        Ok(Box::new(wait(async move {
            let first = client.read(&path, 0..first_bytes).await?;
            Ok(BucketFile {
                size: first.size,
                // A copy, since the chunks would each keep a whole network buffer alive.
                first: first.chunks.concat().into(),
                client,
                path,
            })
        })?))
    }

    fn lock(&self) -> io::Result<NodeLock> {
        Ok(Box::new(self.leases.lock(self.client()?)?))
    }

    fn claim(&self, name: &str) -> io::Result<Box<dyn NodeClaim>> {
        check_claim_name(name)?;
        match self.leases.claim(self.client()?, name) {
            Ok(claim) => Ok(Box::new(claim)),
            Err(fault) => Err(claim_refusal(fault.into())),
        }
    }

    fn claims(&self) -> io::Result<Vec<String>> {
        let client = self.client()?;
        Ok(wait(async move { lease::current_claims(&client).await })?)
    }

    fn is_locked(&self) -> io::Result<bool> {
        let client = self.client()?;
        Ok(wait(async move { lease::is_locked(&client).await })?)
    }

    fn create(&self, name: &str, hint: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        let permission = self.permission()?;
        let key = permission.client.key(&relative_path(name)?)?;
        Ok(Box::new(Upload::new(permission, key, hint.size)?))
    }

    fn edit(&self, _: &str) -> io::Result<Box<dyn NodeWriter>> {
        Err(Fault::new(ErrorKind::Unsupported, "a bucket cannot edit a file").into())
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        Err(Fault::new(ErrorKind::Unsupported, "a bucket cannot rename a file").into())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.remove_all(&[name.to_owned()])
    }

    fn remove_all(&self, names: &[String]) -> io::Result<()> {
        let permission = self.permission()?;
        let key = |name: &String| Ok(permission.client.key(&relative_path(name)?)?);
        let keys = names.iter().map(key).collect::<io::Result<Vec<_>>>()?;
        Ok(wait(async move {
            removal::remove_all(&permission, &keys).await
        })?)
    }

    /// What a bucket has acknowledged is durable, so only the lease is left to vouch for.
    fn sync(&self) -> io::Result<()> {
        let permission = self.permission()?;
        Ok(wait(async move { permission.confirm().await })?)
    }

    fn storage(&self) -> io::Result<Storage> {
        Ok(Storage {
            host: Some(self.client()?.bucket.service.clone()),
            ..Storage::default()
        })
    }

    fn try_out(&self) -> io::Result<Vec<String>> {
        let client = self.client()?;
        Ok(wait(async move { trial::try_out(&client).await })?)
    }
}

/// A file that is replaced while it is open may give bytes of both contents. The checksums tie each
/// packet to its version, node and place, so none can pass for another.
struct BucketFile {
    client: Arc<Client>,
    path: String,
    size: u64,
    first: Bytes,
}

impl NodeFile for BucketFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        let end = offset.saturating_add(buffer.len() as u64);
        let chunks = if buffer.is_empty() || end > self.size {
            Vec::new()
        } else if end <= self.first.len() as u64 {
            vec![self.first.slice(offset as usize..end as usize)]
        } else {
            let client = Arc::clone(&self.client);
            let path = self.path.clone();
            wait(async move { client.read(&path, offset..end).await })?.chunks
        };
        for chunk in chunks {
            let room = buffer.split_off_mut(..chunk.len());
            room.ok_or(ErrorKind::InvalidData)?.copy_from_slice(&chunk);
        }
        if buffer.is_empty() {
            Ok(())
        } else {
            Err(ErrorKind::UnexpectedEof.into())
        }
    }
}
