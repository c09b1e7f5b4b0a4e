//! The markers that a writer gives the nodes.

use std::io;
use std::sync::Arc;

use super::files::{replace_file, write_file};
use super::member::Member;
use super::reserve::with_reserve;
use super::survey::Cluster;
use crate::code::{Code, NodeId};
use crate::node::{MARKER, Node};
use crate::shard::Marker;

/// A marker that is being written, or whose writer was cut off.
pub(in crate::store) const STAGED_MARKER: &str = "lrrc-node.new";

impl Cluster {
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
        let marker = member.marker.as_ref();
        match marker.and_then(|marker| marker.roster.as_deref()) {
            Some(own) => *own == self.roster.without_former(),
            None => self.roster.is_implied(),
        }
    }

    /// Gives locked nodes the markers that `wanted` asks for. Returns those that are in place.
    pub fn write_markers(&self, wanted: impl Fn(&Member) -> Option<Marker>) -> Vec<Marker> {
        let is_usable = |member: &&Member| member.is_locked() && !member.has_failed();
        let is_in_place =
            |marker: &Marker| self.member(marker.node).marker.as_ref() == Some(marker);
        let markers = self.members.iter().filter(is_usable).filter_map(wanted);
        let (kept, changed): (Vec<_>, Vec<_>) = markers.partition(is_in_place);
        let durable = self.nodes.options.sync;
        let written = self.nodes.workers.wait_for(changed, |marker| {
            let member = self.member(marker.node);
            write_marker(member.node()?, &marker, durable)
                .map_err(|error| member.fail_write(error))
                .ok()?;
            Some(marker)
        });
        written.into_iter().flatten().chain(kept).collect()
    }

    /// Writes markers, and the nodes then count as what their markers say.
    pub fn mark(&mut self, wanted: impl Fn(&Self, &Member) -> Option<Marker>) {
        for marker in self.write_markers(|member| wanted(self, member)) {
            let mut members = self.members.iter_mut();
            if let Some(member) = members.find(|member| member.id == marker.node) {
                member.set_marker(marker);
            }
        }
    }
}

pub(super) fn write_marker(node: &dyn Node, marker: &Marker, durable: bool) -> io::Result<()> {
    let bytes = marker.to_bytes();
    let write = |name: &str| with_reserve(node, || write_file(node, name, &bytes));
    replace_file(node, STAGED_MARKER, MARKER, durable, write)?;
    if durable { node.sync() } else { Ok(()) }
}
