//! Signs of trouble to come, which `status` shows and `status --strict` fails for.

use std::path::Path;
use std::time::{Duration, SystemTime};

use lrrc::{Health, NodeHealth, NodeId, NodeState};

use super::history;
use crate::text::{self, count};

const MONTH: Duration = Duration::from_secs(31 * 86_400);
/// A node is nearly full with less than one part in this many of its own room left.
const OWN_SHARE: u64 = 10;
/// A node is also nearly full with less than one part in this many of its disk left, whatever has
/// filled that.
const DISK_SHARE: u64 = 20;

pub struct Warning {
    /// A word for programs to match.
    pub kind: &'static str,
    pub nodes: Vec<NodeId>,
    pub message: String,
}

/// `store` is the store's directory.
pub fn all(health: &Health, store: &Path) -> Vec<Warning> {
    let store_name = text::quote(store);
    let warnings = [
        read_only(health),
        nearly_full(health, &store_name),
        not_scrubbed(health, made_at(store), &store_name),
        healed(health),
    ];
    warnings.into_iter().flatten().collect()
}

/// `None` if no node is troubled.
fn nodes_where(health: &Health, is_troubled: impl Fn(&NodeHealth) -> bool) -> Option<Vec<NodeId>> {
    let troubled = health.nodes.iter().filter(|node| is_troubled(node));
    let nodes = Vec::from_iter(troubled.map(|node| node.status.node));
    (!nodes.is_empty()).then_some(nodes)
}

fn read_only(health: &Health) -> Option<Warning> {
    let nodes = nodes_where(health, |node| node.read_only)?;
    let effect = if nodes.len() > health.max_away {
        "no write can succeed"
    } else {
        "new writes have less redundancy"
    };
    let message = format!(
        "read-only: {} cannot be written, so {effect}; check the disk, and mount it for writing",
        text::nodes(&nodes)
    );
    Some(Warning {
        kind: "read_only",
        nodes,
        message,
    })
}

fn nearly_full(health: &Health, store_name: &str) -> Option<Warning> {
    let nodes = nodes_where(health, is_nearly_full)?;
    let mut message = format!(
        "nearly full: {}; delete something, or add a disk with `lrrc node add`",
        text::nodes(&nodes)
    );
    if let Some(advice) = history::advice(health.kept_bytes) {
        message += &format!("; {}", advice.replace("STORE", store_name));
    }
    Some(Warning {
        kind: "nearly_full",
        nodes,
        message,
    })
}

/// A node that has never been scrubbed counts from when the store was `made`.
fn not_scrubbed(health: &Health, made: Option<SystemTime>, store_name: &str) -> Option<Warning> {
    let is_overdue = |last: SystemTime| last.elapsed().is_ok_and(|age| age > MONTH);
    let nodes = nodes_where(health, |node| {
        // A time that lies ahead is from a clock that was wrong, and says nothing.
        let last_scrub = node.last_scrub.filter(|last| !text::is_ahead(*last));
        node.status.state == NodeState::Online && last_scrub.or(made).is_some_and(is_overdue)
    })?;
    let message = format!(
        "not scrubbed: no scrub of {} has finished for a month, so rot may go unseen; \
         run `lrrc repair {store_name}`",
        text::nodes(&nodes)
    );
    Some(Warning {
        kind: "not_scrubbed",
        nodes,
        message,
    })
}

fn healed(health: &Health) -> Option<Warning> {
    let nodes = nodes_where(health, |node| node.packets_healed_lately > 0)?;
    let packets: u64 = health
        .nodes
        .iter()
        .map(|node| node.packets_healed_lately)
        .sum();
    let message = format!(
        "healed: the last scrub mended {} on {}, so a disk may be failing; \
         a scrub that finds nothing ends this warning",
        count(packets as usize, "bad packet"),
        text::nodes(&nodes)
    );
    Some(Warning {
        kind: "healed",
        nodes,
        message,
    })
}

fn is_nearly_full(node: &NodeHealth) -> bool {
    if node.is_leaving {
        return false;
    }
    let Some(free) = node.free_bytes else {
        return false;
    };
    // The location of a remote node is no path here.
    let disk = rustix::fs::statvfs(&node.status.location).ok();
    let is_disk_full = disk.is_some_and(|disk| disk.f_bavail < disk.f_blocks / DISK_SHARE);
    is_disk_full || free < node.used_bytes.saturating_add(free) / OWN_SHARE
}

/// About when the store was made, for one that has never been scrubbed.
fn made_at(store: &Path) -> Option<SystemTime> {
    let times = [
        store.metadata().and_then(|found| found.created()),
        store
            .join("lrrc.toml")
            .metadata()
            .and_then(|found| found.modified()),
    ];
    times.into_iter().flatten().min()
}
