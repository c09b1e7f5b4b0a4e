//! The writer's lock: one on each node, shared by the threads of a process.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use crate::node::{Node, NodeLock};
use crate::sync::Unpoisoned;

pub(super) struct SharedLock {
    _lock: NodeLock,
    retired: AtomicBool,
}

impl SharedLock {
    /// Keeps new writes off a node that failed one. Once those under way have let go, the node is
    /// locked afresh, which is its chance to reconnect or to forget a failed sync.
    pub fn retire(&self) {
        self.retired.store(true, Relaxed);
    }
}

/// The lock of one place, for as long as any write in this process holds it.
#[derive(Default)]
pub(super) struct LockSlot(Mutex<Weak<SharedLock>>);

impl LockSlot {
    /// A `blank` place may have lost the file that the lock in the slot hangs on.
    pub fn try_lock(&self, node: &dyn Node, blank: bool) -> io::Result<Arc<SharedLock>> {
        let mut slot = self.0.unpoisoned();
        let held = slot.upgrade();
        if held.is_none() || blank {
            match node.lock() {
                Err(error) if error.kind() == ErrorKind::WouldBlock && held.is_some() => {}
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
