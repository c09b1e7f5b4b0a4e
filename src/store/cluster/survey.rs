//! The nodes as one operation finds them: who is at hand, and whether those are enough.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};

use super::locate::{Located, locate};
use super::member::Member;
use super::nodes::Nodes;
use super::probe::Probe;
use super::room::ReportedRooms;
use crate::code::{Code, Layout, NodeId};
use crate::node::Node;
use crate::shard::{FileName, Name, Placement, Roster, Usage};
use crate::store::error::{Error, Result};
use crate::store::status::{NodeState, NodeStatus};
use crate::sync::Unpoisoned;

pub(in crate::store) struct Cluster {
    pub nodes: Arc<Nodes>,
    pub roster: Arc<Roster>,
    /// One for each member of the roster, in order.
    pub members: Vec<Member>,
    /// The roster's other nodes.
    pub retired: Vec<Member>,
    /// Warnings about places that are listed or hold something, and belong to no node.
    pub unused_places: Vec<String>,
    /// What the nodes held as of the commit that was read, and have been given through this cluster since.
    pub(super) usage: Mutex<Usage>,
    pub(super) reported: Mutex<Option<ReportedRooms>>,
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

    /// Makes a [`survey`](Self::survey), from the probes that opened a remote store if those are recent.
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
        let Located {
            mut members,
            unused_places,
        } = locate(nodes, &roster, &probes);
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
            reported: Mutex::default(),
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
        if let Ok(index) = self.members.binary_search_by_key(&node, |member| member.id) {
            return &self.members[index];
        }
        let retired = self.retired.iter().find(|member| member.id == node);
        retired.unwrap_or_else(|| Member::stranger(node))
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

    /// Fails unless the writable members are a quorum. `undecided` says that the write may have taken
    /// effect all the same.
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

    /// Has a node that is about to be made take the owner and modes of one that is there.
    pub fn copy_access_to(&self, node: &dyn Node) {
        let places = self.readable().filter_map(Member::place_index);
        let mut siblings = places.filter_map(|place| self.nodes.places[place].path.as_ref());
        if let Some(sibling) = siblings.next() {
            node.match_access(sibling);
        }
    }

    /// Has locked nodes that are about to be marked try all that the store will rely on.
    pub fn try_out(&self, blank: &[NodeId]) {
        let members = blank.iter().map(|&node| self.member(node));
        let locked = members.filter(|member| member.is_locked());
        self.nodes.workers.ask(locked, |member| {
            let Some(node) = member.node() else { return };
            match node.try_out() {
                Ok(warnings) => {
                    for warning in warnings {
                        self.nodes.notify(warning);
                    }
                }
                Err(error) => member.fail_write(error),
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
}
