//! Which node is where, and in what state, for the length of one operation.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};

use super::locks::HeldLock;
use super::places::Origin;
use super::probe::{Probe, probe_all};
use super::{Error, Result, Store};
use crate::code::{Code, Layout, NodeId};
use crate::node::{Node, NodeKind};
use crate::shard::{Marker, Name};

/// The state of a node as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NodeState {
    /// It answers and carries its marker.
    Online,
    /// Its marker is gone or damaged, and it is known by its shards. It is read but not written.
    Unmarked,
    /// Nothing is at its location.
    Missing,
    /// Its location cannot be reached or read.
    Unreachable,
    /// Its location holds a node of another store, which is left alone.
    Foreign,
    /// Its location holds a second copy of another node, which is left alone.
    Duplicate,
    /// The options say to go without it.
    Excluded,
    /// It answers, but a write to it failed.
    Failed,
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Online => "online",
            Self::Unmarked => "unmarked",
            Self::Missing => "missing",
            Self::Unreachable => "unreachable",
            Self::Foreign => "foreign",
            Self::Duplicate => "duplicate",
            Self::Excluded => "excluded",
            Self::Failed => "failed",
        })
    }
}

/// A node, where it is, and how it was found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The node.
    pub node: NodeId,
    /// Where it is or should be. Empty if no location is listed for it.
    pub location: String,
    /// Its state.
    pub state: NodeState,
    /// The cause of that state and what to do about it. Empty for a node that is online.
    pub detail: String,
}

impl fmt::Display for NodeStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {}", self.node)?;
        if !self.location.is_empty() {
            write!(f, " ({})", self.location)?;
        }
        match self.detail.as_str() {
            "" => write!(f, ": {}", self.state),
            detail => write!(f, ": {detail}"),
        }
    }
}

pub(super) struct Member {
    pub id: NodeId,
    /// The index of its place, and the node there.
    pub place: Option<(usize, Arc<dyn Node>)>,
    pub state: NodeState,
    detail: String,
    pub marker: Option<Marker>,
    pub lock: Option<Arc<HeldLock>>,
    /// Faults met since the survey. The first one takes the node out for the whole operation.
    read_fault: OnceLock<String>,
    write_fault: OnceLock<String>,
}

impl Member {
    /// The node, if it is this store's and answers.
    pub fn readable(&self) -> Option<&(dyn Node + 'static)> {
        let ours = matches!(self.state, NodeState::Online | NodeState::Unmarked);
        let (_, node) = self.place.as_ref()?;
        (ours && self.read_fault.get().is_none()).then_some(&**node)
    }

    /// The node, if it is also marked and locked and has failed no write.
    pub fn writable(&self) -> Option<&(dyn Node + 'static)> {
        let ready = self.state == NodeState::Online && self.lock.is_some();
        self.readable().filter(|_| ready && !self.has_failed())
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
        let advice = match cause.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "; free some space on it",
            ErrorKind::ReadOnlyFilesystem => "; check its disk, and mount it for writing",
            ErrorKind::PermissionDenied => "; check its owner and permissions",
            _ => "",
        };
        self.leave_out(&format!("cannot be written: {cause}{advice}"));
        if let Some(lock) = &self.lock {
            lock.retire();
        }
    }

    /// Ends this operation's writes to a node that is sound for any other.
    pub fn leave_out(&self, why: &str) {
        let _ = self.write_fault.set(why.to_owned());
    }

    pub fn fail_read(&self, cause: impl fmt::Display) {
        let _ = self.read_fault.set(format!("cannot be read: {cause}"));
    }

    /// Takes note of the marker that the node now carries.
    pub fn mark(&mut self, marker: Marker) {
        (self.state, self.detail) = (NodeState::Online, String::new());
        self.marker = Some(marker);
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

pub(super) struct Roster {
    pub layout: Layout,
    /// One for each node of the layout, in order.
    pub members: Vec<Member>,
    /// Places that hold something, though no node of this store is missing from them.
    pub strays: Vec<String>,
    code: OnceLock<Code>,
}

impl Roster {
    pub fn member(&self, node: NodeId) -> &Member {
        &self.members[node.index()]
    }

    pub fn readable(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|m| m.readable().is_some())
    }

    pub fn writable(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|m| m.writable().is_some())
    }

    pub fn all_writable(&self) -> bool {
        self.writable().count() == self.members.len()
    }

    /// The nodes that a write does not reach.
    pub fn missed(&self) -> Vec<NodeStatus> {
        let away = self.members.iter().filter(|m| m.writable().is_none());
        away.map(Member::status).collect()
    }

    /// Whether every acknowledged write reached at least one of the nodes at hand.
    pub fn sees_every_write(&self) -> bool {
        self.readable().count() > self.layout.max_away()
    }

    /// The error for an object, or a store, of which too little is at hand to say more.
    pub fn too_few(&self, name: Option<Name>) -> Error {
        let absent = self.members.iter().filter(|m| m.readable().is_none());
        Error::Unrecoverable {
            name,
            ranges: Vec::new(),
            absent: absent.map(|member| member.id).collect(),
            enough: Vec::new(),
        }
    }

    /// The error for a name that led to no metadata, whether or not files of it are `listed`.
    pub fn not_found(&self, name: Name, listed: bool) -> Error {
        match listed || !self.sees_every_write() {
            true => self.too_few(Some(name)),
            false => Error::NotFound { name },
        }
    }

    fn markers(&self) -> impl Iterator<Item = &Marker> {
        self.members.iter().filter_map(|m| m.marker.as_ref())
    }

    /// The highest floor on any node.
    pub fn floor(&self) -> u64 {
        self.markers().map(|m| m.floor).max().unwrap_or(0)
    }

    /// Whether a node is from before the last time that the store forgot a version.
    pub fn is_behind(&self, node: NodeId) -> bool {
        let marker = self.member(node).marker.as_ref();
        marker.is_some_and(|marker| marker.floor < self.floor())
    }

    /// The newest Q of each node that any marker knows of.
    pub fn code(&self) -> &Code {
        self.code.get_or_init(|| {
            let mut markers: Vec<&Marker> = self.markers().collect();
            markers.dedup_by(|a, b| a.code == b.code);
            let codes = markers.into_iter().filter_map(Marker::code);
            let merged = codes.reduce(|mut merged, other| {
                // Fails only for two layouts, and these markers share one.
                let _ = merged.merge(&other);
                merged
            });
            merged.unwrap_or_else(|| Code::new(self.layout))
        })
    }

    pub fn set_code(&mut self, code: Code) {
        self.code = code.into();
    }
}

impl Store {
    /// The state of each node, from its marker alone. [`verify`](Self::verify) looks at objects.
    pub fn nodes(&self) -> Result<Vec<NodeStatus>> {
        Ok(self.survey()?.members.iter().map(Member::status).collect())
    }

    /// Reads every marker and gives each node number its place.
    pub(super) fn survey(&self) -> Result<Roster> {
        let shared = &*self.shared;
        let probes = probe_all(&shared.workers, &shared.places, &shared.options.without)?;
        let listed = |index: &usize| shared.places[*index].origin != Origin::Found;
        let holder = |node: NodeId| {
            let holders = (0..probes.len()).filter(|&i| self.ours(&probes[i]) == Some(node));
            let unmarked = |i: usize| matches!(probes[i], Probe::Node(_, None));
            holders.min_by_key(|&i| (!listed(&i), unmarked(i), i != node.index()))
        };
        let mut seats: Vec<Option<usize>> = shared.layout.nodes().map(holder).collect();
        // A node that is nowhere belongs at its own line of the list, or else at any free one.
        let mut free = Vec::from_iter((0..probes.len()).filter(|i| !seats.contains(&Some(*i))));
        for own_line in [true, false] {
            for (line, seat) in seats.iter_mut().enumerate().filter(|s| s.1.is_none()) {
                let fits = |i: &usize| listed(i) && (*i == line || !own_line);
                *seat = free.iter().position(fits).map(|at| free.remove(at));
            }
        }
        let stray = |index: usize| {
            let (_, what) = self.misfit(&probes[index])?;
            Some(format!("{} {what}", shared.places[index].node.location()))
        };
        let seats = shared.layout.nodes().zip(seats);
        let mut members = Vec::from_iter(seats.map(|(id, seat)| self.seat(id, seat, &probes)));
        // With so few left, rebuilding may well be impossible, and is the wrong first advice.
        if members.iter().filter_map(Member::readable).count() < shared.layout.k() {
            let missing = |m: &&mut Member| m.state == NodeState::Missing && m.place.is_some();
            for Member { id, detail, .. } in members.iter_mut().filter(missing) {
                *detail = format!("is missing; bring it back, or else use `repair --node {id}`");
            }
        }
        Ok(Roster {
            layout: shared.layout,
            members,
            strays: free.into_iter().filter_map(stray).collect(),
            code: OnceLock::new(),
        })
    }

    fn ours(&self, probe: &Probe) -> Option<NodeId> {
        let found = probe.identity()?;
        (found.store == self.shared.id && found.layout == self.layout()).then_some(found.node)
    }

    /// What is wrong with a node that is not the one wanted at its place.
    fn misfit(&self, probe: &Probe) -> Option<(NodeState, String)> {
        let node = probe.identity()?.node;
        let (state, what) = match self.ours(probe) {
            Some(_) => (NodeState::Duplicate, format!("a duplicate of node {node}")),
            None => (
                NodeState::Foreign,
                format!("not this store's node, but node {node} of a foreign store"),
            ),
        };
        Some((state, format!("is {what}, and is left alone")))
    }

    fn seat(&self, id: NodeId, seat: Option<usize>, probes: &[Probe]) -> Member {
        use NodeState::*;
        let (place, probe) = seat.map(|i| (&self.shared.places[i], &probes[i])).unzip();
        let inside = place.is_some_and(|place| place.origin == Origin::Inside);
        let mut marker = None;
        let (state, detail) = match probe {
            _ if self.shared.options.without.contains(&id) => {
                (Excluded, "left out, as asked".into())
            }
            None => (Missing, "has no location; add one to lrrc.toml".into()),
            Some(Probe::Skipped) => (Excluded, "left out, as asked".into()),
            Some(Probe::Unreachable(cause)) => (Unreachable, cause.clone()),
            Some(Probe::Blank) if inside => (Missing, "is missing; `repair` rebuilds it".into()),
            Some(Probe::Blank) => (
                Missing,
                format!("is missing; mount its disk, or rebuild it with `repair --node {id}`"),
            ),
            Some(probe @ Probe::Node(_, found)) => match (self.misfit(probe), found) {
                (Some((state, what)), _) if self.ours(probe) != Some(id) => (
                    state,
                    format!("{what}; move it away or list another location"),
                ),
                (_, None) => (Unmarked, "has lost its marker; `repair` restores it".into()),
                (_, Some(found)) => {
                    marker = Some(found.clone());
                    (Online, String::new())
                }
            },
        };
        Member {
            id,
            place: seat.zip(place.map(|place| Arc::clone(&place.node))),
            state,
            detail,
            marker,
            lock: None,
            read_fault: OnceLock::new(),
            write_fault: OnceLock::new(),
        }
    }
}
