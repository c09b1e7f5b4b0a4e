//! The store's lock: one on each node, taken all or none.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use crate::node::{Node, NodeLock};
use crate::sync::Unpoisoned;

/// The lock of one node. Where it is held for a whole write, the process's other writes share it.
pub(super) struct SharedLock {
    _lock: NodeLock,
    retired: AtomicBool,
}

impl SharedLock {
    /// Keeps new writes off a node that may have lost what it was given. Once those under way have
    /// let go, the node is locked afresh, which is its chance to reconnect or to forget a failed sync.
    pub fn retire(&self) {
        self.retired.store(true, Relaxed);
    }
}

/// The lock of one place, for as long as any write in this process holds it.
#[derive(Default)]
pub(super) struct LockSlot(Mutex<Weak<SharedLock>>);

impl LockSlot {
    pub fn is_held(&self) -> bool {
        self.0.unpoisoned().strong_count() > 0
    }

    /// Shares the lock that this process holds, or else takes it. A `blank` place is locked afresh if
    /// it can be, since it may have lost the file that the held lock is on.
    pub fn try_lock(&self, node: &dyn Node, blank: bool) -> io::Result<Arc<SharedLock>> {
        let mut slot = self.0.unpoisoned();
        let held = slot.upgrade();
        if held.is_none() || blank {
            match node.lock() {
                Err(error) if is_busy(&error) && held.is_some() => {}
                result => {
                    let fresh = Arc::new(SharedLock {
                        _lock: result?,
                        retired: AtomicBool::new(false),
                    });
                    *slot = Arc::downgrade(&fresh);
                    return Ok(fresh);
                }
            }
        }
        held.filter(|held| !held.retired.load(Relaxed))
            .ok_or_else(|| io::Error::other("another write to it has just failed"))
    }
}

/// Whether another process has the lock or the claim that was asked for.
pub(super) fn is_busy(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock
}
