//! Telling whether the file that an object was read from has changed since.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use super::description::Timestamp;

/// What tells a file from one that was put in its place, or rewritten with its time set back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileStamp {
    pub(super) inode: u64,
    pub(super) changed: Timestamp,
}

impl FileStamp {
    pub fn of(file: &Metadata) -> Self {
        let changed = Timestamp {
            seconds: file.ctime(),
            nanos: file.ctime_nsec() as u32,
        };
        let inode = file.ino();
        Self { inode, changed }
    }

    /// How long it will be until any change to `file` must give it another stamp. A file system's
    /// clock moves in steps, and a second change within one step leaves no trace.
    pub fn time_to_settle(file: &Metadata) -> Duration {
        const KERNEL_TICK: Duration = Duration::from_millis(12);
        const FAT_STEP: Duration = Duration::from_millis(2012);
        let Self { changed, .. } = Self::of(file);
        let step = if changed.nanos == 0 {
            FAT_STEP
        } else {
            KERNEL_TICK
        };
        let Some(settled) = SystemTime::from(changed).checked_add(step) else {
            return Duration::ZERO;
        };
        let left = settled
            .duration_since(SystemTime::now())
            .unwrap_or_default();
        // A file server's clock may be far ahead, and no wait would help with that.
        if left > 2 * step {
            Duration::ZERO
        } else {
            left
        }
    }

    /// The stamp of a file that is about to be read, if any later change would show in it.
    pub fn if_settled(file: &Metadata) -> Option<Self> {
        Self::time_to_settle(file).is_zero().then(|| Self::of(file))
    }
}
