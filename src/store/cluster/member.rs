//! One node, as one operation finds it.

use std::io::{self, ErrorKind};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock};

use super::files::is_refusal;
use super::locks::SharedLock;
use crate::code::NodeId;
use crate::node::{Node, NodeClaim, NodeKind, is_full, is_lost_link};
use crate::shard::Marker;
use crate::store::error::Error;
use crate::store::status::{NodeState, NodeStatus};
use crate::sync::Unpoisoned;

/// What lets this operation write to a node: the lock, a claim, or both.
#[derive(Default)]
pub(super) struct Permit {
    pub lock: Option<Arc<SharedLock>>,
    pub claim: Option<Arc<dyn NodeClaim>>,
}

struct WriteFault {
    why: String,
    is_full: bool,
}

pub(in crate::store) struct Member {
    pub id: NodeId,
    /// The index of its place, and the node there.
    pub place: Option<(usize, Arc<dyn Node>)>,
    pub state: NodeState,
    detail: String,
    pub marker: Option<Marker>,
    /// Whether it is retired, and at hand all the same.
    has_come_back: bool,
    permit: Mutex<Permit>,
    /// Faults met since the survey. The first one takes the node out for the whole operation.
    read_fault: OnceLock<String>,
    write_fault: OnceLock<WriteFault>,
    /// The first read that failed for a cause in this process, which says nothing of the data.
    refusal: OnceLock<(ErrorKind, String)>,
    /// Whether its link is far slower than the others'. Unset until that has been measured.
    pub has_slow_link: OnceLock<bool>,
}

impl Member {
    pub(super) fn new(id: NodeId, place: Option<(usize, Arc<dyn Node>)>) -> Self {
        Self {
            id,
            place,
            state: NodeState::Online,
            detail: String::new(),
            marker: None,
            has_come_back: false,
            permit: Mutex::default(),
            read_fault: OnceLock::new(),
            write_fault: OnceLock::new(),
            refusal: OnceLock::new(),
            has_slow_link: OnceLock::new(),
        }
    }

    /// Stands for a node that a cluster's roster lacks, as one that was added later. It is never at hand.
    pub(super) fn stranger(id: NodeId) -> &'static Self {
        static STRANGERS: LazyLock<Vec<Member>> = LazyLock::new(|| {
            let stranger = |id| {
                let mut member = Member::new(id, None);
                member.set_state(NodeState::Retired, "is not among the store's nodes");
                member
            };
            (1..).map_while(NodeId::new).map(stranger).collect()
        });
        &STRANGERS[id.index()]
    }

    /// The index of its place among those of the store.
    pub fn place_index(&self) -> Option<usize> {
        self.place.as_ref().map(|(index, _)| *index)
    }

    /// The node at its place, whatever state that is in.
    pub(super) fn node(&self) -> Option<&(dyn Node + 'static)> {
        self.place.as_ref().map(|(_, node)| &**node)
    }

    pub(super) fn retire(&mut self) {
        self.has_come_back = self.readable().is_some();
        let id = self.id;
        let advice =
            format!("is being removed; `lrrc node remove STORE --node {id}` goes on with that");
        self.set_state(NodeState::Retired, advice);
    }

    /// The node, if its shards can be read. Their checksums vouch for those of a retired node too.
    pub fn with_shards(&self) -> Option<&(dyn Node + 'static)> {
        let is_back = self.has_come_back && self.read_fault.get().is_none();
        if is_back {
            self.node()
        } else {
            self.readable()
        }
    }

    pub fn set_state(&mut self, state: NodeState, detail: impl Into<String>) {
        self.state = state;
        self.detail = detail.into();
    }

    /// Takes note of the marker that the node carries.
    pub(super) fn set_marker(&mut self, marker: Marker) {
        if marker.confirmed {
            self.set_state(NodeState::Online, "");
        } else {
            self.set_state(
                NodeState::Unconfirmed,
                "was rebuilt with too few nodes at hand to know what it missed, and takes no \
                 writes; bring the others back or rebuild them, then run `repair`",
            );
        }
        self.marker = Some(marker);
    }

    /// The node, if it is this store's and answers.
    pub fn readable(&self) -> Option<&(dyn Node + 'static)> {
        use NodeState::*;
        let ours = matches!(self.state, Online | Unmarked | Unconfirmed | Diverged);
        self.node()
            .filter(|_| ours && self.read_fault.get().is_none())
    }

    pub fn free_bytes(&self) -> Option<u64> {
        self.readable()?.storage().ok()?.free_bytes
    }

    pub fn is_online(&self) -> bool {
        self.state == NodeState::Online
    }

    /// Whether it answers, and carries its marker.
    pub fn is_marked(&self) -> bool {
        matches!(self.state, NodeState::Online | NodeState::Unconfirmed)
            && self.readable().is_some()
    }

    /// Whether it is marked and has failed no write. That stays so when the lock has been let go.
    pub fn is_in_service(&self) -> bool {
        self.is_marked() && !self.has_failed()
    }

    /// Whether a write would reach it. An unconfirmed node is in service only for repairs.
    pub fn takes_writes(&self) -> bool {
        self.is_online() && self.is_in_service()
    }

    /// The node, if it is in service, and locked or claimed.
    pub fn writable(&self) -> Option<&(dyn Node + 'static)> {
        self.permitted().filter(|_| self.is_in_service())
    }

    /// The node, if it answers and is locked or claimed, even if it has failed a write.
    pub fn permitted(&self) -> Option<&(dyn Node + 'static)> {
        self.readable().filter(|_| self.has_permit())
    }

    pub(super) fn has_permit(&self) -> bool {
        let permit = self.permit();
        permit.lock.is_some() || permit.claim.is_some()
    }

    pub(super) fn permit(&self) -> MutexGuard<'_, Permit> {
        self.permit.unpoisoned()
    }

    pub fn is_locked(&self) -> bool {
        self.permit().lock.is_some()
    }

    pub fn is_confirmed(&self) -> bool {
        self.marker.as_ref().is_none_or(|marker| marker.confirmed)
    }

    pub fn kind(&self) -> NodeKind {
        self.node().map_or(NodeKind::Disk, |node| node.kind())
    }

    /// How costly the node is to read: by its kind, and then by its link. Equal nodes share a rank.
    pub fn distance_rank(&self) -> u8 {
        let is_slow = self.has_slow_link.get() == Some(&true);
        2 * self.kind() as u8 + u8::from(is_slow)
    }

    /// A key that sorts nodes by their [rank](Self::distance_rank), and then by number.
    pub fn distance(&self) -> (u8, NodeId) {
        (self.distance_rank(), self.id)
    }

    pub fn has_failed(&self) -> bool {
        self.write_fault.get().is_some()
    }

    /// Whether it failed a write for lack of room. Files can still be removed from it.
    pub fn is_full(&self) -> bool {
        self.write_fault.get().is_some_and(|fault| fault.is_full)
    }

    /// Makes one write. `None` if the node is not writable, or is not any more.
    pub fn write<T>(
        &self,
        write: impl FnOnce(&(dyn Node + 'static)) -> io::Result<T>,
    ) -> Option<T> {
        write(self.writable()?)
            .map_err(|error| self.fail_write(error))
            .ok()
    }

    /// Makes durable what this operation has written, and with `everything` what any process has.
    pub fn sync(&self, everything: bool) {
        let Some(node) = self.writable() else { return };
        let claim = self.permit().claim.clone();
        let synced = match claim {
            _ if everything => node.sync_all(),
            Some(claim) => claim.sync(),
            None => node.sync(),
        };
        if let Err(error) = synced {
            self.fail_write(error);
            self.retire_lock();
        }
    }

    pub fn fail_write(&self, cause: io::Error) {
        let is_full = is_full(&cause);
        self.note_write_fault(Self::cannot_write(&cause), is_full);
        if !is_full {
            self.retire_lock();
        }
    }

    fn retire_lock(&self) {
        if let Some(lock) = &self.permit().lock {
            lock.retire();
        }
    }

    fn note_write_fault(&self, why: String, is_full: bool) {
        if self.write_fault.set(WriteFault { why, is_full }).is_ok() {
            self.log_left_out();
        }
    }

    pub fn log_left_out(&self) {
        tracing::info!(node = %self.id, cause = %self.status(), "a node is left out");
    }

    pub fn cannot_write(cause: &io::Error) -> String {
        let advice = match cause.kind() {
            _ if is_full(cause) => "; free some space on it",
            ErrorKind::ReadOnlyFilesystem => "; check its disk, and mount it for writing",
            ErrorKind::PermissionDenied => "; check its owner and permissions",
            _ => "",
        };
        format!("cannot be written: {cause}{advice}")
    }

    /// Ends this operation's writes to a node that is sound for any other.
    pub fn leave_out(&self, why: &str) {
        self.note_write_fault(why.to_owned(), false);
    }

    /// Takes the node out, since it does not answer.
    pub fn fail_read(&self, cause: &io::Error) {
        self.note_refusal(cause);
        let why = format!("cannot be read: {cause}");
        if self.read_fault.set(why).is_ok() {
            self.log_left_out();
        }
    }

    /// Takes note of a failure to read one file, which takes the node out if it speaks of all files.
    pub fn fail_file(&self, cause: &io::Error) {
        if self.kind() != NodeKind::Bucket && is_refusal(cause) {
            let _ = self.refusal.set((cause.kind(), cause.to_string()));
        }
        if is_lost_link(cause) || (self.kind() == NodeKind::Bucket && is_refusal(cause)) {
            self.fail_read(cause);
        }
    }

    /// A remote node that refuses a login or a key is away like any other, with that cause.
    pub(super) fn note_refusal(&self, cause: &io::Error) {
        if self.kind() == NodeKind::Disk && is_refusal(cause) {
            let _ = self.refusal.set((cause.kind(), cause.to_string()));
        }
    }

    /// The error to give in place of a loss, if this process was kept from reading the node.
    pub fn refusal(&self) -> Option<Error> {
        let (kind, cause) = self.refusal.get()?;
        let advice = match kind {
            ErrorKind::PermissionDenied => "run as a user who may read the store",
            _ => "raise this process's limits, or use fewer threads",
        };
        let action = format!("read node {} ({})", self.id, self.status().location);
        let cause = io::Error::new(*kind, format!("{cause}; {advice}"));
        Some(Error::Io { action, cause })
    }

    /// Its status if it cannot be asked, or has refused some file.
    pub fn obstacle(&self) -> Option<NodeStatus> {
        if self.readable().is_none() {
            return Some(self.status());
        }
        self.refusal.get().map(|(_, cause)| NodeStatus {
            state: NodeState::Unreachable,
            detail: format!("cannot be read: {cause}"),
            ..self.status()
        })
    }

    pub fn status(&self) -> NodeStatus {
        let (state, detail) = match (self.read_fault.get(), self.write_fault.get()) {
            (Some(cause), _) => (NodeState::Unreachable, cause),
            (_, Some(fault)) => (NodeState::Failed, &fault.why),
            _ => (self.state, &self.detail),
        };
        let location = self.node().map(|node| node.location());
        NodeStatus {
            node: self.id,
            location: location.unwrap_or_default(),
            state,
            detail: detail.clone(),
        }
    }
}
