//! One node, as one operation finds it.

use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};

use super::files::is_refusal;
use super::locks::SharedLock;
use crate::code::NodeId;
use crate::node::{Node, NodeKind, is_full, is_lost_link};
use crate::shard::Marker;
use crate::store::error::Error;
use crate::store::status::{NodeState, NodeStatus};

pub(in crate::store) struct Member {
    pub id: NodeId,
    /// The index of its place, and the node there.
    pub place: Option<(usize, Arc<dyn Node>)>,
    pub state: NodeState,
    detail: String,
    pub marker: Option<Marker>,
    pub(super) lock: Option<Arc<SharedLock>>,
    /// Faults met since the survey. The first one takes the node out for the whole operation.
    read_fault: OnceLock<String>,
    write_fault: OnceLock<String>,
    /// The first read that failed for a cause in this process, which says nothing of the data.
    refusal: OnceLock<(ErrorKind, String)>,
}

impl Member {
    pub(super) fn new(id: NodeId, place: Option<(usize, Arc<dyn Node>)>) -> Self {
        Self {
            id,
            place,
            state: NodeState::Online,
            detail: String::new(),
            marker: None,
            lock: None,
            read_fault: OnceLock::new(),
            write_fault: OnceLock::new(),
            refusal: OnceLock::new(),
        }
    }

    pub fn set_state(&mut self, state: NodeState, detail: impl Into<String>) {
        (self.state, self.detail) = (state, detail.into());
    }

    /// Takes note of the marker that the node carries.
    pub(super) fn set_marker(&mut self, marker: Marker) {
        match marker.confirmed {
            true => self.set_state(NodeState::Online, ""),
            false => self.set_state(
                NodeState::Unconfirmed,
                "was rebuilt with too few nodes at hand to know what it missed, and takes no \
                 writes; bring the others back or rebuild them, then run `repair`",
            ),
        }
        self.marker = Some(marker);
    }

    /// The node, if it is this store's and answers.
    pub fn readable(&self) -> Option<&(dyn Node + 'static)> {
        use NodeState::*;
        let ours = matches!(self.state, Online | Unmarked | Unconfirmed | Diverged);
        let (_, node) = self.place.as_ref()?;
        (ours && self.read_fault.get().is_none()).then_some(&**node)
    }

    /// The node, if it is also marked and locked and has failed no write.
    pub fn writable(&self) -> Option<&(dyn Node + 'static)> {
        let marked = matches!(self.state, NodeState::Online | NodeState::Unconfirmed);
        self.readable()
            .filter(|_| marked && self.is_locked() && !self.has_failed())
    }

    pub fn is_locked(&self) -> bool {
        self.lock.is_some()
    }

    pub fn is_confirmed(&self) -> bool {
        self.marker.as_ref().is_none_or(|marker| marker.confirmed)
    }

    pub fn is_format_1(&self) -> bool {
        (self.marker.as_ref()).is_some_and(|marker| marker.format == 1)
    }

    /// Whether its marker is of the present format, and confirmed.
    pub fn is_migrated(&self) -> bool {
        (self.marker.as_ref()).is_some_and(|marker| marker.format > 1 && marker.confirmed)
    }

    pub fn kind(&self) -> NodeKind {
        let node = self.place.as_ref();
        node.map_or(NodeKind::Disk, |(_, node)| node.kind())
    }

    /// Sorts nodes by how cheap they are to read.
    pub fn distance(&self) -> (u8, NodeId) {
        (self.kind() as u8, self.id)
    }

    pub fn has_failed(&self) -> bool {
        self.write_fault.get().is_some()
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

    pub fn fail_write(&self, cause: io::Error) {
        self.leave_out(&Self::cannot_write(&cause));
        if let Some(lock) = &self.lock {
            lock.retire();
        }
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
        let _ = self.write_fault.set(why.to_owned());
    }

    /// Takes the node out, since it does not answer.
    pub fn fail_read(&self, cause: &io::Error) {
        self.note_refusal(cause);
        let _ = self.read_fault.set(format!("cannot be read: {cause}"));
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
            (_, Some(cause)) => (NodeState::Failed, cause),
            _ => (self.state, &self.detail),
        };
        let location = self.place.as_ref().map(|(_, node)| node.location());
        NodeStatus {
            node: self.id,
            location: location.unwrap_or_default(),
            state,
            detail: detail.clone(),
        }
    }
}
