//! The nodes as one operation finds them, and the markers that a writer gives them.

use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::files::{replace_file, write_file};
use super::member::Member;
use super::nodes::Nodes;
use super::probe::Probe;
use super::reserve::with_reserve;
use super::seating::seat_all;
use crate::code::{Code, Layout, NodeId};
use crate::node::{MARKER, Node};
use crate::shard::{FORMAT, FileName, Marker, Name};
use crate::store::error::{Error, Result};
use crate::store::status::{NodeState, NodeStatus};

/// A marker that is being written, or whose writer was cut off.
pub(in crate::store) const STAGED_MARKER: &str = "lrrc-node.new";

pub(in crate::store) struct Cluster {
    pub nodes: Arc<Nodes>,
    /// One for each node of the layout, in order.
    pub members: Vec<Member>,
    /// What is to be said of places that are listed or hold something, though no node is missing from them.
    pub unused_places: Vec<String>,
    code: OnceLock<Code>,
}

impl Cluster {
    /// Reads every marker.
    pub fn survey(nodes: &Arc<Nodes>) -> Result<Self> {
        Ok(Self::of(nodes, &nodes.probe()?))
    }

    /// Reads every marker, unless a remote store has only just been opened.
    pub fn recent(nodes: &Arc<Nodes>) -> Result<Self> {
        Ok(Self::of(nodes, &nodes.recent_probes()?))
    }

    fn of(nodes: &Arc<Nodes>, probes: &[Probe]) -> Self {
        let (members, unused_places) = seat_all(nodes, probes);
        Self {
            nodes: Arc::clone(nodes),
            members,
            unused_places,
            code: OnceLock::new(),
        }
    }

    pub fn layout(&self) -> Layout {
        self.nodes.layout
    }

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

    /// The nodes that cannot be asked.
    pub fn away(&self) -> Vec<NodeStatus> {
        self.members.iter().filter_map(Member::obstacle).collect()
    }

    /// The nodes that a write does not reach.
    pub fn missed(&self) -> Vec<NodeStatus> {
        let missed = self.members.iter().filter(|m| m.writable().is_none());
        missed.map(Member::status).collect()
    }

    pub fn has_quorum(&self) -> bool {
        self.writable().count() + self.layout().max_away() >= self.members.len()
    }

    /// `undecided` says that the write may have taken effect all the same.
    pub fn check_quorum(&self, undecided: bool) -> Result<()> {
        self.has_quorum()
            .then_some(())
            .ok_or_else(|| Error::NodesUnavailable {
                nodes: self.missed(),
                allowed: self.layout().max_away(),
                undecided,
            })
    }

    /// The error for an object, or a store, of which too little is at hand to say more.
    pub fn too_few(&self, name: Option<Name>) -> Error {
        let absent = self.away().iter().map(|status| status.node).collect();
        self.unrecoverable(name, Vec::new(), absent, Vec::new())
    }

    /// The error for lost bytes, unless this process was kept from reading some node.
    pub fn unrecoverable(
        &self,
        name: Option<Name>,
        ranges: Vec<Range<u64>>,
        absent: Vec<NodeId>,
        enough: Vec<NodeId>,
    ) -> Error {
        self.refusal().unwrap_or_else(|| Error::Unrecoverable {
            name,
            ranges,
            absent,
            enough,
            away: self.away(),
        })
    }

    pub fn catalog_lost(&self) -> Error {
        let lost = || Error::CatalogLost { away: self.away() };
        self.refusal().unwrap_or_else(lost)
    }

    pub fn refusal(&self) -> Option<Error> {
        self.members.iter().find_map(Member::refusal)
    }

    /// The newest Q of each node that any marker knows of, but for those of a clone.
    pub fn code(&self) -> &Code {
        self.code.get_or_init(|| {
            let ours = self
                .members
                .iter()
                .filter(|m| m.state != NodeState::Diverged);
            let mut markers = Vec::from_iter(ours.filter_map(|m| m.marker.as_ref()));
            markers.dedup_by(|a, b| a.code == b.code);
            let codes = markers.into_iter().filter_map(Marker::code);
            let merged = codes.reduce(|mut merged, other| {
                // Fails only for two layouts, and these markers share one.
                let _ = merged.merge(&other);
                merged
            });
            merged.unwrap_or_else(|| Code::new(self.layout()))
        })
    }

    pub fn set_code(&mut self, code: Code) {
        self.code = code.into();
    }

    /// Makes one write to each writable node.
    pub fn write_all(&self, write: impl Fn(&Member, &dyn Node) -> io::Result<()> + Sync) {
        let write = |member: &Member| member.write(|node| write(member, node));
        self.nodes.workers.ask(self.writable(), write);
    }

    /// Removes a writer's own files of a write that came to nothing, in order, also from nodes that failed it.
    /// Returns whether all have gone.
    pub fn discard(&self, names: &[String]) -> bool {
        let permitted = self.members.iter().filter(|member| member.has_permit());
        let removed = self.nodes.workers.ask(permitted, |member| {
            let node = member.readable();
            node.is_some_and(|node| names.iter().all(|name| node.remove(name).is_ok()))
        });
        tracing::debug!(files = ?names, "removed the files of an uncommitted write");
        !removed.contains(&false)
    }

    /// Waits until the writable nodes have made their changes durable, if the store's writes wait.
    pub fn sync(&self) {
        if self.nodes.options.sync {
            self.sync_now(false);
        }
    }

    /// Syncs whatever the options say: this operation's changes, or with `everything` all.
    pub fn sync_now(&self, everything: bool) {
        let workers = &self.nodes.workers;
        workers.wait_for(self.writable(), |member| member.sync(everything));
    }

    /// The marker of a node that is up to date.
    pub fn marker_for(&self, node: NodeId) -> Marker {
        Marker {
            format: FORMAT,
            store: self.nodes.id,
            node,
            layout: self.layout(),
            floor: 0,
            confirmed: true,
            code: self.code().to_bytes(),
        }
    }

    /// Has locked nodes that are about to be marked try all that the store will rely on.
    pub fn try_out(&self, blank: &[NodeId]) {
        let members = blank.iter().map(|&node| self.member(node));
        self.nodes
            .workers
            .ask(members.filter(|m| m.is_locked()), |member| {
                match member.place.as_ref().map(|(_, node)| node.try_out()) {
                    Some(Ok(warnings)) => warnings.into_iter().for_each(|w| self.nodes.notify(w)),
                    Some(Err(error)) => member.fail_write(error),
                    None => {}
                }
            });
    }

    /// The files of extents on all nodes at hand, sorted. A node that fails to answer is taken out.
    pub fn extent_files(&self, prefix: &str) -> Vec<(FileName, NodeId)> {
        let lists = self.nodes.workers.ask(self.readable(), |member| {
            let names = member.readable()?.list(prefix);
            let names = names.map_err(|error| member.fail_read(&error)).ok()?;
            let files = names.iter().filter_map(|name| FileName::parse(name));
            Some(Vec::from_iter(files.map(|file| (file, member.id))))
        });
        let mut files = Vec::from_iter(lists.into_iter().flatten().flatten());
        files.sort_unstable();
        files.dedup();
        files
    }

    /// Gives locked nodes the markers that `wanted` asks for. Returns those that are in place.
    pub fn write_markers(&self, wanted: impl Fn(&Member) -> Option<Marker>) -> Vec<Marker> {
        let usable = self
            .members
            .iter()
            .filter(|m| m.is_locked() && !m.has_failed());
        let (kept, changed): (Vec<_>, Vec<_>) = (usable.filter_map(wanted))
            .partition(|marker| self.member(marker.node).marker.as_ref() == Some(marker));
        let durable = self.nodes.options.sync;
        let written = self.nodes.workers.wait_for(changed, |marker| {
            let (member, bytes) = (self.member(marker.node), marker.to_bytes());
            let node = &*member.place.as_ref()?.1;
            let write = |name: &str| with_reserve(node, || write_file(node, name, &bytes));
            replace_file(node, [STAGED_MARKER, MARKER], durable, write)
                .and_then(|()| if durable { node.sync() } else { Ok(()) })
                .map_err(|error| member.fail_write(error))
                .ok()?;
            Some(marker)
        });
        written.into_iter().flatten().chain(kept).collect()
    }

    /// Writes markers, and the nodes then count as what their markers say.
    pub fn mark(&mut self, wanted: impl Fn(&Self, &Member) -> Option<Marker>) {
        for marker in self.write_markers(|member| wanted(self, member)) {
            self.members[marker.node.index()].set_marker(marker);
        }
    }
}
