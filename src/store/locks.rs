//! The writer's lock: one on each node, shared by the threads of a process.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use super::places::Place;
use super::roster::{Member, Roster};
use super::{Error, NodeState, Result, Store};
use crate::node::NodeLock;
use crate::sync::Unpoisoned;

pub(super) struct HeldLock {
    _lock: NodeLock,
    retired: AtomicBool,
}

impl HeldLock {
    /// Keeps new writes off a node that failed one. Once those under way have let go, the node is
    /// locked afresh, which is its chance to reconnect or to forget a failed sync.
    pub fn retire(&self) {
        self.retired.store(true, Relaxed);
    }
}

/// The lock of one place, for as long as any write in this process holds it.
#[derive(Default)]
pub(super) struct LockSlot(Mutex<Weak<HeldLock>>);

impl Place {
    /// A `blank` place may have lost the file that the lock in the slot hangs on.
    fn try_lock(&self, blank: bool) -> io::Result<Arc<HeldLock>> {
        let mut slot = self.lock.0.unpoisoned();
        let held = slot.upgrade();
        if held.is_none() || blank {
            match self.node.lock() {
                Err(error) if error.kind() == ErrorKind::WouldBlock && held.is_some() => {}
                result => {
                    let fresh = Arc::new(HeldLock {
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

impl Store {
    /// Locks the nodes that are online, and surveys them under that lock.
    pub(super) fn lock_nodes(&self) -> Result<Roster> {
        let survey_and_lock = || -> Result<Roster> {
            let mut roster = self.survey()?;
            // In the order of their numbers, so that two writers never hold half each.
            let members = roster.members.iter_mut();
            for member in members.filter(|member| member.state == NodeState::Online) {
                self.lock(member)?;
            }
            Ok(roster)
        };
        // Twice, since the writer that the first pass waited for may have changed the markers.
        let _held = survey_and_lock()?;
        survey_and_lock()
    }

    /// Fails only if another process keeps the lock. Any other trouble takes the node out.
    pub(super) fn lock(&self, member: &mut Member) -> Result<()> {
        let Some((place, node)) = &member.place else {
            return Ok(());
        };
        let (started, mut pause) = (Instant::now(), Duration::from_millis(1));
        loop {
            match self.shared.places[*place].try_lock(member.state == NodeState::Missing) {
                Ok(lock) => member.lock = Some(lock),
                Err(error) if error.kind() != ErrorKind::WouldBlock => member.fail_write(error),
                Err(_) if started.elapsed() >= self.shared.options.lock_wait => {
                    let location = node.location();
                    return Err(Error::Locked { location });
                }
                Err(_) => {
                    std::thread::sleep(pause);
                    pause = (pause * 2).min(Duration::from_millis(20));
                    continue;
                }
            }
            return Ok(());
        }
    }
}
