//! The bounds on what clients can make the gateway hold. `docs/gateway.md` states them.

use std::time::Duration;

use crate::node::open_file_budget;

/// For a request's whole head, for the next bytes of its body, and for room to write the answer.
pub(super) const IDLE: Duration = Duration::from_secs(60);
/// The request line and the headers together.
pub(super) const HEAD_BYTES: usize = 32 << 10;
pub(super) const HEADERS: usize = 256;
/// Enough to complete an upload of 10,000 parts with their checksums.
pub(super) const XML_BYTES: usize = 4 << 20;
/// A signed chunk of an `aws-chunked` body is held whole, until its signature has been checked.
pub(super) const SIGNED_CHUNK_BYTES: usize = 16 << 20;
/// User metadata, tags and content headers. This leaves room for the gateway's own attributes.
pub(super) const METADATA_BYTES: usize = 7 << 10;
/// Entries in a page of any listing, and keys in a batch delete.
pub(super) const KEYS: usize = 1000;
/// Parts of an upload, as on S3. The store joins that many without copying them.
pub(super) const PARTS: usize = 10_000;
/// A body up to this size is received whole, and shares its commit with others.
pub(super) const SMALL_BODY_BYTES: u64 = 256 << 10;
/// The larger bodies that are encoded at the same moment, which takes buffers of its own.
pub(super) const ENCODERS: usize = 8;
/// What all large bodies together may have received and not yet handed to the store.
pub(super) const QUEUED_BYTES: usize = 16 << 20;
/// Threads for calls to the store.
pub(super) const BLOCKING_THREADS: usize = 512;
/// How long a new connection waits for a place, and a request for its turn, before the answer is 503.
pub(super) const WAIT_TO_CONNECT: Duration = Duration::from_millis(500);
pub(super) const WAIT_FOR_TURN: Duration = Duration::from_secs(10);

/// How many of each there may be at once. Together they stay within the process's limit on open files.
#[derive(Clone, Copy)]
pub(super) struct Budget {
    pub connections: usize,
    /// Connections that wait for a place, or are being told that there is none.
    pub arrivals: usize,
    /// Gets that are opening their object, or reading a small one.
    pub reads: usize,
    /// Each holds two chunks.
    pub downloads: usize,
    /// Each holds a group of stripes, of up to 8 MiB.
    pub uploads: usize,
}

impl Budget {
    /// For a store whose objects have so many shards.
    pub fn new(shards: usize) -> Self {
        let files = open_file_budget();
        let objects = files / shards;
        Self {
            connections: (files / 4 * 3).clamp(8, 2048),
            arrivals: (files / 16).clamp(2, 64),
            reads: (objects / 4).clamp(1, 256),
            downloads: (objects / 2).clamp(1, 48),
            uploads: (objects / 4).clamp(1, 16),
        }
    }
}
