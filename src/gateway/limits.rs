//! The bounds on what clients can make the gateway hold. `docs/gateway.md` states them.

use std::time::Duration;

/// Connections served at once. Others wait to be accepted.
pub(super) const CONNECTIONS: usize = 512;
/// For a request's whole head, for the next bytes of its body, and for room to write the answer.
pub(super) const IDLE: Duration = Duration::from_secs(60);
/// The request line and the headers together.
pub(super) const HEAD_BYTES: usize = 32 << 10;
pub(super) const HEADERS: usize = 256;
/// Enough to complete an upload of 10,000 parts with their checksums.
pub(super) const XML_BYTES: usize = 4 << 20;
/// A chunk of an `aws-chunked` body is held whole, until its signature has been checked.
pub(super) const SIGNED_CHUNK_BYTES: usize = 16 << 20;
/// User metadata and content headers. This leaves room for the gateway's own attributes.
pub(super) const METADATA_BYTES: usize = 7 << 10;
/// Entries in a page of any listing, and keys in a batch delete.
pub(super) const KEYS: usize = 1000;
/// Parts of an upload, as on S3. The store joins that many without copying them.
pub(super) const PARTS: usize = 10_000;
/// A body up to this size is received whole, and shares its commit with others.
pub(super) const SMALL_BODY_BYTES: u64 = 256 << 10;
/// Larger bodies received at once, each into a group of stripes of up to 8 MiB. Others wait.
pub(super) const LARGE_BODIES: usize = 16;
/// Those of them that are encoded at the same moment, which takes buffers of its own.
pub(super) const ENCODERS: usize = 8;
/// What all large bodies together may have received and not yet handed to the store.
pub(super) const QUEUED_BYTES: usize = 16 << 20;
