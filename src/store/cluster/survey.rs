//! The nodes as one operation finds them, and the markers that a writer gives them.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};

use super::files::{replace_file, write_file};
use super::member::Member;
use super::nodes::Nodes;
use super::probe::Probe;
use super::reserve::with_reserve;
use super::room::Told;
use super::seating::Seating;
use crate::code::{Code, Layout, NodeId};
use crate::node::{MARKER, Node};
use crate::shard::{FileName, Marker, Name, Placement, Roster, Usage};
use crate::store::error::{Error, Result};
use crate::store::status::{NodeState, NodeStatus};
use crate::sync::Unpoisoned;

/// A marker that is being written, or whose writer was cut off.
pub(in crate::store) const STAGED_MARKER: &str = "lrrc-node.new";

pub(in crate::store) struct Cluster {
    pub nodes: Arc<Nodes>,
    pub roster: Arc<Roster>,
    /// One for each member of the roster, in order.
    pub members: Vec<Member>,
    /// The roster's other nodes.
    pub retired: Vec<Member>,
    /// What is to be said of places that are listed or hold something, though no node is missing from them.
    pub unused_places: Vec<String>,
    /// What the nodes held as of the commit that was read, and have been given through this cluster since.
    pub(super) usage: Mutex<Usage>,
    pub(super) told: Mutex<Option<Told>>,
    /// Set by the first commit through it, which brings the markers up to date.
    pub has_new_markers: AtomicBool,
    pub(super) code: OnceLock<Code>,
    pub(super) earlier_codes: Mutex<Vec<Code>>,
}

impl Cluster {
    /// Reads every marker. With no `roster` given, it takes the one that is most likely current.
    pub fn survey(nodes: &Arc<Nodes>, roster: Option<&Arc<Roster>>) -> Result<Self> {
        Self::of(nodes, roster, nodes.probe()?)
    }

    /// As [`survey`](Self::survey), but a remote store that has only just been opened is not asked again.
    pub fn recent(nodes: &Arc<Nodes>, roster: Option<&Arc<Roster>>) -> Result<Self> {
        Self::of(nodes, roster, nodes.recent_probes()?)
    }

    fn of(
        nodes: &Arc<Nodes>,
        roster: Option<&Arc<Roster>>,
        mut probes: Vec<Probe>,
    ) -> Result<Self> {
        if roster.is_none() && nodes.look_for_successors(&probes) {
            probes = nodes.probe()?;
        }
        let roster = roster.map_or_else(|| nodes.likely_roster(&probes), Arc::clone);
        if nodes.follow_config(&roster) || probes.len() < nodes.places.count() {
            probes = nodes.probe()?;
        }
        let (mut members, unused_places) = Seating::new(nodes, &roster, &probes).seat_all();
        let retired = members
            .extract_if(.., |m| m.state == NodeState::Retired)
            .collect();
        Ok(Self {
            nodes: Arc::clone(nodes),
            roster,
            members,
            retired,
            unused_places,
            usage: Mutex::default(),
            told: Mutex::default(),
            has_new_markers: AtomicBool::new(false),
            code: OnceLock::new(),
            earlier_codes: Mutex::default(),
        })
    }

    /// The layout of new extents.
    pub fn layout(&self) -> Layout {
        self.roster.layout
    }

    /// w: how many members a commit may miss.
    pub fn max_away(&self) -> usize {
        self.roster.max_away
    }

    pub fn set_usage(&self, usage: &Usage) {
        self.usage.unpoisoned().clone_from(usage);
    }

    /// Any node, even one that the roster lacks.
    pub fn member(&self, node: NodeId) -> &Member {
        match self.members.binary_search_by_key(&node, |member| member.id) {
            Ok(index) => &self.members[index],
            Err(_) => (self.retired.iter().find(|member| member.id == node))
                .unwrap_or_else(|| Member::stranger(node)),
        }
    }

    pub fn member_mut(&mut self, node: NodeId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.id == node)
    }

    /// The members and the retired nodes, in order.
    pub fn enrolled(&self) -> impl Iterator<Item = &Member> {
        self.roster
            .nodes
            .iter()
            .map(|enrolment| self.member(enrolment.node))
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

    /// Whether a commit could be made on the members that `is_present` picks.
    pub fn is_quorum(&self, is_present: impl Fn(&Member) -> bool) -> bool {
        self.roster.is_quorum(|node| is_present(self.member(node)))
    }

    pub fn has_quorum(&self) -> bool {
        self.is_quorum(|member| member.writable().is_some())
    }

    /// `undecided` says that the write may have taken effect all the same.
    pub fn check_quorum(&self, undecided: bool) -> Result<()> {
        if self.has_quorum() {
            return Ok(());
        }
        let mut nodes = self.missed();
        if nodes.is_empty() {
            // Every member is there, so it is a former rule that lacks the nodes which are retired.
            nodes.extend(self.retired.iter().map(Member::status));
        }
        Err(Error::NodesUnavailable {
            // While the members are changing, the former rule may allow fewer.
            allowed: self.max_away().min(nodes.len().saturating_sub(1)),
            nodes,
            undecided,
        })
    }

    /// The nodes of a new extent that a write does not reach, and those that have some other fault.
    pub fn gaps(&self, placement: &Placement, faults: &[NodeStatus]) -> Vec<NodeStatus> {
        let gap = |node: NodeId| match self.member(node) {
            member if member.writable().is_none() => Some(member.status()),
            _ => faults.iter().find(|fault| fault.node == node).cloned(),
        };
        let mut gaps = Vec::from_iter(placement.nodes().iter().copied().filter_map(gap));
        gaps.sort_by_key(|status| status.node);
        gaps
    }

    /// Fails if a new extent has too many [`gaps`](Self::gaps).
    pub fn check_gaps(
        &self,
        placement: &Placement,
        faults: &[NodeStatus],
        undecided: bool,
    ) -> Result<()> {
        let nodes = self.gaps(placement, faults);
        let allowed = self.roster.max_gaps(placement.layout());
        if nodes.len() <= allowed {
            return Ok(());
        }
        Err(Error::NodesUnavailable {
            nodes,
            allowed,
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

    /// Makes one write to each writable node.
    pub fn write_all(&self, write: impl Fn(&Member, &dyn Node) -> io::Result<()> + Sync) {
        let write = |member: &Member| member.write(|node| write(member, node));
        self.nodes.workers.ask(self.writable(), write);
    }

    /// Removes a writer's own files of a write that came to nothing, in order, also from nodes that failed it.
    /// Returns whether all have gone.
    pub fn discard(&self, names: &[String]) -> bool {
        self.discard_from(&Vec::from_iter(self.roster.members()), names)
    }

    pub fn discard_from(&self, nodes: &[NodeId], names: &[String]) -> bool {
        let members = nodes.iter().map(|&node| self.member(node));
        let permitted = members.filter(|member| member.has_permit());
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
        let roster = &self.roster;
        Marker {
            format: roster.format(),
            store: self.nodes.id,
            node,
            layout: roster.layout,
            floor: 0,
            confirmed: true,
            token: roster.get(node).map_or(0, |enrolment| enrolment.token),
            roster: (!roster.is_implied()).then(|| Arc::new(roster.without_former())),
            codes: self.codes().iter().map(Code::to_bytes).collect(),
        }
    }

    /// Whether a node's marker has the present roster.
    pub fn is_marked_with_roster(&self, member: &Member) -> bool {
        match member
            .marker
            .as_ref()
            .and_then(|marker| marker.roster.as_deref())
        {
            Some(own) => *own == self.roster.without_former(),
            None => self.roster.is_implied(),
        }
    }

    /// Has a node that is about to be made take the owner and modes of one that is there.
    pub fn copy_access_to(&self, node: &dyn Node) {
        let places = self.readable().filter_map(|member| member.place.as_ref());
        let mut siblings = places.filter_map(|(place, _)| self.nodes.places[*place].path.as_ref());
        if let Some(sibling) = siblings.next() {
            node.match_access(sibling);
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
            let member = self.member(marker.node);
            write_marker(&*member.place.as_ref()?.1, &marker, durable)
                .map_err(|error| member.fail_write(error))
                .ok()?;
            Some(marker)
        });
        written.into_iter().flatten().chain(kept).collect()
    }

    /// Writes markers, and the nodes then count as what their markers say.
    pub fn mark(&mut self, wanted: impl Fn(&Self, &Member) -> Option<Marker>) {
        for marker in self.write_markers(|member| wanted(self, member)) {
            if let Some(member) = self.member_mut(marker.node) {
                member.set_marker(marker);
            }
        }
    }
}

pub(super) fn write_marker(node: &dyn Node, marker: &Marker, durable: bool) -> io::Result<()> {
    let bytes = marker.to_bytes();
    let write = |name: &str| with_reserve(node, || write_file(node, name, &bytes));
    replace_file(node, [STAGED_MARKER, MARKER], durable, write)?;
    if durable { node.sync() } else { Ok(()) }
}
