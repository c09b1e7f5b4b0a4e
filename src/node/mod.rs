//! Places that hold a node: a directory, another host, a bucket, or one of your own.
//!
//! A [`Node`] is a flat set of named files. It knows nothing of layouts, versions or the commit
//! protocol: the [`Store`](crate::Store) decides what to write and when to sync. The one thing a
//! node does beyond storing bytes is to check and combine packets beside its own disk, so that a
//! helper sends one packet and not all that it holds. That has a default, so a node of your own
//! needs only to store bytes.
//!
//! This folder may import `shard` and `code`.

#[cfg(feature = "s3")]
pub(crate) mod bucket;
mod directory;
mod location;
pub(crate) mod mapped;
mod mounts;
mod names;
mod open_files;
mod packets;
pub(crate) mod ssh;
pub(crate) mod system;

use std::any::Any;
use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::path::Path;

pub use directory::DirectoryNode;
pub(crate) use directory::{disks_are_slow, give_to_owner_of};
#[doc(hidden)]
pub use location::node_for_tests;
pub(crate) use location::{Location, Settings};
pub(crate) use mounts::{is_bare_mount_point, mount_points};
use names::{CLAIMS, LOCK, check_claim_name, relative_path, subfolder_of};
pub(crate) use names::{MARKER, OBJECTS};
pub(crate) use open_files::open_file_budget;
pub use packets::PacketRequest;
pub(crate) use packets::{is_lost_link, kernel};
pub use ssh::serve;
pub(crate) use system::is_full;

/// How a node is reached and what it can do there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NodeKind {
    /// Answers quickly, and can rename and edit files.
    Disk,
    /// A disk behind a network. The store calls it from many threads to hide the delay.
    Host,
    /// Behind a network, and unable to rename, edit or compute. A created file must appear whole
    /// or not at all, and replace an older one in the same step.
    Bucket,
}

/// What the store knows of a file that it is about to write.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct WriteHint {
    /// The final size, if it is known.
    pub size: Option<u64>,
    /// Whether [`Node::sync`] will follow, so that writing to the disk may as well start at once.
    pub durable: bool,
}

impl WriteHint {
    pub(crate) fn sized(size: u64, durable: bool) -> Self {
        let size = Some(size);
        Self { size, durable }
    }
}

/// What a node knows of the storage under it. Nodes with one `file_system`, or one `host`, are
/// likely to be lost together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Storage {
    /// The machine or the service. `None` for this machine.
    pub host: Option<String>,
    /// Any text that is the same for all directories of one file system on that host.
    pub file_system: Option<String>,
    /// The bytes that can still be written.
    pub free_bytes: Option<u64>,
    /// Whether it is known to refuse every write, as a file system that is mounted read-only does.
    pub read_only: bool,
}

/// Keeps other writers out until it is dropped.
pub type NodeLock = Box<dyn Any + Send + Sync>;

/// A named sign that a process is at work on a node, from [`Node::claim`]. It ends when it is
/// dropped, or with its process.
pub trait NodeClaim: Send + Sync {
    /// As [`Node::sync`], for all that was written through the node since the claim was made. It
    /// fails if any of that may be lost: if a sync has failed since then, whichever thread asked
    /// for it, or if the connection that carried it has ended.
    fn sync(&self) -> io::Result<()>;
}

/// Storage for one node of a store.
///
/// File names are at most 100 characters from `a-z`, `0-9`, `-` and `.`. Those of objects begin
/// with hexadecimal digits, and the node's own begin with `lrrc-`.
///
/// Errors of kind [`NotFound`](io::ErrorKind::NotFound) mean that the node answered and lacks the
/// file. A node that cannot be reached must report another kind, and must not wait for ever.
pub trait Node: Debug + Send + Sync {
    /// Where the node is, for messages. It must hold no secret.
    fn location(&self) -> String;

    /// How the node is reached and what it can do.
    fn kind(&self) -> NodeKind {
        NodeKind::Disk
    }

    /// The names of the objects' files that begin with `prefix`, in any order.
    fn list(&self, prefix: &str) -> io::Result<Vec<String>>;

    /// Opens a file for reading. Where it can, it stays readable after a rename or removal.
    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>>;

    /// Makes the node ready for writing, creating it if it is absent, and keeps other processes
    /// from doing so. Fails at once with [`WouldBlock`](io::ErrorKind::WouldBlock) if one has.
    /// The lock must not outlive its process. The methods that change files are called only under
    /// it, or under a [claim](Self::claim).
    fn lock(&self) -> io::Result<NodeLock>;

    /// Starts a new file, replacing any of that name. Each of its bytes is written exactly once,
    /// roughly in order, except that the first block comes last.
    fn create(&self, name: &str, hint: WriteHint) -> io::Result<Box<dyn NodeWriter>>;

    /// Opens an existing file to overwrite parts of it. Never called on a bucket.
    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>>;

    /// Renames a file in one step, replacing any called `to`. Never called on a bucket.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file. One that is absent is no error.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes every finished write, rename and removal through this value survive a power loss.
    /// Where one of those concerns an object, so do all earlier renames and removals of files whose
    /// names begin with the same two characters, whoever made them.
    fn sync(&self) -> io::Result<()>;

    /// As [`sync`](Self::sync), and also for what earlier processes wrote and never synced.
    fn sync_all(&self) -> io::Result<()> {
        self.sync()
    }

    /// Removes many files. Override it where that can take fewer round trips than one each.
    fn remove_all(&self, names: &[String]) -> io::Result<()> {
        names.iter().try_for_each(|name| self.remove(name))
    }

    /// As [`open`](Self::open), for a scrub: reads come from the device and not from a cache, and
    /// leave the cache as it was.
    fn open_uncached(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        self.open(name)
    }

    /// What the node lies on, as far as it can tell. It writes nothing.
    fn storage(&self) -> io::Result<Storage> {
        Ok(Storage::default())
    }

    /// Tries each thing that a store will rely on, under the lock and before a new node gets its
    /// marker. Fails if the node is unfit, and otherwise returns any warnings for a person.
    fn try_out(&self) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Lets this process change files without the lock, and shows other processes that it is at
    /// work. A store then holds the lock only to commit. The default fails with
    /// [`Unsupported`](io::ErrorKind::Unsupported), and the lock is held for the whole of a write.
    ///
    /// Fails with [`WouldBlock`](io::ErrorKind::WouldBlock) while another claim has this `name`,
    /// which is at most 60 characters from `a-z`, `0-9` and `-`. Claims of other names, and the
    /// lock, are no obstacle. A node that is absent is not created. One that is too full to
    /// record a claim answers `Unsupported`, so that it can still be cleared under the lock.
    fn claim(&self, name: &str) -> io::Result<Box<dyn NodeClaim>> {
        let _ = name;
        Err(io::ErrorKind::Unsupported.into())
    }

    /// The names of the claims that are held now, by any process. It writes nothing.
    fn claims(&self) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Whether any process holds the lock now, as far as the node can tell. A check asks this to
    /// tell a commit that is under way from one that was cut off. It writes nothing.
    fn is_locked(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// Called before an absent node is made again, with a directory on this machine that holds
    /// another node of its store. A node that has owners and modes should take those of `sibling`.
    /// No part of the stable interface.
    #[doc(hidden)]
    fn match_access(&self, sibling: &Path) {
        let _ = sibling;
    }

    /// Makes a file that keeps `size` bytes of room and is never read, without writing them. Where
    /// this fails, the store writes such a file. No part of the stable interface.
    #[doc(hidden)]
    fn allocate(&self, name: &str, size: u64) -> io::Result<()> {
        let _ = (name, size);
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Where on the disk each of these files begins, as far as the node can tell. No part of the
    /// stable interface.
    #[doc(hidden)]
    fn disk_positions(&self, names: &[String]) -> Vec<Option<u64>> {
        vec![None; names.len()]
    }
}

/// A file on a node, open for reading from many threads.
pub trait NodeFile: Send + Sync {
    /// The size of the file when it was opened.
    fn size(&self) -> u64;

    /// Fills `buffer` with the bytes at `offset`.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// A helper's step: checks the requested packets and writes their combination to `output`,
    /// which is [`PacketRequest::output_bytes`] long. Returns the positions of the packets that
    /// failed, whose stripes are left undefined.
    ///
    /// Override this only to run it nearer to the disk.
    fn combine(&self, request: &PacketRequest, output: &mut [u8]) -> io::Result<Vec<u64>> {
        request.combine(self, output)
    }

    /// Checks the requested packets and returns the positions of those that failed.
    ///
    /// Override this only to run it nearer to the disk.
    fn check(&self, request: &PacketRequest) -> io::Result<Vec<u64>> {
        request.check(self)
    }

    /// Says that these bytes are about to be read, and not the others around them. The ranges are
    /// in order and within the file. No part of the stable interface.
    #[doc(hidden)]
    fn read_ahead(&self, ranges: &[Range<u64>]) {
        let _ = ranges;
    }
}

/// A file on a node, open for writing from many threads. One that is dropped unfinished may leave
/// a partial file, which the store removes.
pub trait NodeWriter: Send + Sync {
    /// Writes `bytes` at `offset`. A failure may be reported late, but no later than `finish`.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Closes the file at exactly `size` bytes. It can then be opened, but need not be durable.
    fn finish(self: Box<Self>, size: u64) -> io::Result<()>;
}

/// What [`Node::claim`] answers when it has met `error`.
fn claim_refusal(error: io::Error) -> io::Error {
    if is_full(&error) {
        return io::Error::new(io::ErrorKind::Unsupported, "there is no room for a claim");
    }
    error
}
