//! The lock and the claims that a node has at the far end, and which link its changes take.
//!
//! Each lasts as long as the link that it was taken on. A later link would know nothing of it, nor
//! of the files that its sync is meant to cover.

use std::io;
use std::sync::{Arc, Mutex, Weak};

use super::files::Handle;
use super::link::Link;
use super::message::Request;
use crate::node::NodeClaim;
use crate::sync::Unpoisoned;

/// The lock or a claim, until it is dropped.
pub(super) struct Hold {
    handle: Handle,
    /// Keeps its entry in [`Holds`] alive.
    _link: Arc<HeldLink>,
}

struct HeldLink {
    link: Arc<Link>,
    is_lock: bool,
}

/// The links of the lock and the claims that one node has, oldest first.
#[derive(Default)]
pub(super) struct Holds(Mutex<Vec<Weak<HeldLink>>>);

impl Holds {
    /// Makes a `request` that takes the lock or a claim.
    pub fn take(&self, link: Arc<Link>, request: &Request) -> io::Result<Hold> {
        let call = link.begin(request, 0)?;
        link.confirm(&call)?;
        let held = Arc::new(HeldLink {
            link: Arc::clone(&link),
            is_lock: matches!(request, Request::Lock),
        });
        let mut holds = self.0.unpoisoned();
        holds.retain(|held| held.strong_count() > 0);
        holds.push(Arc::downgrade(&held));
        Ok(Hold {
            handle: Handle::new(link, &call),
            _link: held,
        })
    }

    /// The link of the lock, even if it has ended.
    pub fn link_of_lock(&self) -> Option<Arc<Link>> {
        let lock = self.alive().into_iter().find(|held| held.is_lock)?;
        Some(Arc::clone(&lock.link))
    }

    /// The link for changes. The lock's comes first, so that its holder never goes on without it.
    /// A claim's holder may go on over a later link, and hears of the break from its sync.
    pub fn link_for_changes(&self) -> io::Result<Arc<Link>> {
        let newest = || self.alive().pop().map(|held| Arc::clone(&held.link));
        let link = self.link_of_lock().or_else(newest);
        link.ok_or_else(|| io::Error::other("the node is not locked"))
    }

    fn alive(&self) -> Vec<Arc<HeldLink>> {
        let holds = self.0.unpoisoned();
        holds.iter().filter_map(Weak::upgrade).collect()
    }
}

impl NodeClaim for Hold {
    fn sync(&self) -> io::Result<()> {
        let Handle { link, id, .. } = &self.handle;
        link.confirm(&link.begin(&Request::SyncClaim(*id), 0)?)
    }
}
