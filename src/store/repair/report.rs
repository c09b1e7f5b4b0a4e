//! What a repair did, what it cost, and what it left.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::Repair;
use crate::code::{Fallback, NodeId};
use crate::store::{NodeState, NodeStatus, ObjectHealth};
use crate::sync::Unpoisoned;

/// The work done on one node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeRepair {
    /// Whether it was given a marker that it lacked.
    pub marked: bool,
    /// Shards written whole.
    pub shards_rebuilt: usize,
    /// Shards that had parts written again, or were only committed.
    pub shards_mended: usize,
    /// Packets written again within those.
    pub packets_healed: u64,
    /// Set if some shard took more packets than the layout's usual repair.
    pub fallback: Option<Fallback>,
}

/// The outcome of [`Store::repair`](crate::Store::repair), or in a dry run its forecast.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RepairReport {
    /// The nodes that something was done on.
    pub nodes: BTreeMap<NodeId, NodeRepair>,
    /// The nodes that sent packets, and how many bytes.
    pub helpers: BTreeMap<NodeId, u64>,
    /// Bytes read from the nodes' storage, for checking and for helping. A helper may read several
    /// packets to send one.
    pub bytes_read: u64,
    /// Bytes passed from helpers to the rebuild.
    pub bytes_transferred: u64,
    /// Bytes written to shards.
    pub bytes_written: u64,
    /// Objects looked at.
    pub objects_checked: usize,
    /// Objects that something was done for.
    pub objects_repaired: usize,
    /// Files of old, deleted or abandoned versions that were removed.
    pub files_removed: usize,
    /// Repair plans worked out. One serves all objects that have the same helpers.
    pub plans: usize,
    /// Objects of which some bytes cannot be recovered. Nothing of them was deleted.
    pub lost: Vec<ObjectHealth>,
    /// Nodes that the repair was to restore and could not, each with the reason.
    pub unfinished: Vec<NodeStatus>,
}

impl RepairReport {
    /// Whether all that the repair was asked to restore is whole.
    pub fn is_complete(&self) -> bool {
        self.lost.is_empty() && self.unfinished.is_empty()
    }
}

impl Repair<'_> {
    /// Adds to the work done on `node`.
    pub(super) fn credit(&self, node: NodeId, bytes: u64, add: impl FnOnce(&mut NodeRepair)) {
        let mut report = self.report.unpoisoned();
        report.bytes_written += bytes;
        add(report.nodes.entry(node).or_default());
    }

    /// Notes that a node stays short of whole, though nothing is lost and no write to it failed.
    pub(super) fn leave_unfinished(&self, node: NodeId, why: &str) {
        let mut report = self.report.unpoisoned();
        if report.unfinished.iter().all(|status| status.node != node) {
            let status = self.roster.member(node).status();
            let detail = why.to_owned();
            report.unfinished.push(NodeStatus { detail, ..status });
        }
    }

    pub(super) fn complete(&self, mut report: RepairReport) -> RepairReport {
        report.helpers = std::mem::take(&mut self.traffic.sent.unpoisoned());
        report.bytes_transferred = report.helpers.values().sum();
        report.bytes_read = self.traffic.read.load(Relaxed);
        report.plans = self.plans.made();
        report
            .lost
            .sort_by(|a, b| (&a.name, &a.key).cmp(&(&b.name, &b.key)));
        for member in &self.roster.members {
            let asked = self.options.covers(member.id) && member.state != NodeState::Excluded;
            if asked && self.targets().all(|target| target.id != member.id) {
                report.unfinished.retain(|status| status.node != member.id);
                report.unfinished.push(member.status());
            }
        }
        report.unfinished.sort_by_key(|status| status.node);
        report
    }
}
