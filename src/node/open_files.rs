//! Sharing out the process's limit on open files.
//!
//! Half is for the shards that the store has open, and an eighth for files that directory nodes
//! keep open only because it is quicker. The rest is for locks, calls under way and the program.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::process::{Resource, getrlimit};

static PERMITS_IN_USE: AtomicUsize = AtomicUsize::new(0);

/// Asked each time, since a program may change it.
fn limit() -> usize {
    let limit = getrlimit(Resource::Nofile).current;
    limit.map_or(usize::MAX, |limit| limit.try_into().unwrap_or(usize::MAX))
}

/// How many files of nodes the stores of this process may hold open at once.
pub(crate) fn open_file_budget() -> usize {
    limit() / 2
}

/// The right to keep one file open that a node could do without.
#[derive(Debug)]
pub(super) struct Permit(());

impl Permit {
    pub fn take() -> Option<Self> {
        let most = limit() / 8;
        let one_more = |count: usize| (count < most).then_some(count + 1);
        let taken = PERMITS_IN_USE.fetch_update(Relaxed, Relaxed, one_more);
        taken.ok().map(|_| Self(()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        PERMITS_IN_USE.fetch_sub(1, Relaxed);
    }
}
