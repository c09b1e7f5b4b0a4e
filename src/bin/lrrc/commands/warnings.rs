//! Signs of trouble to come, which `status` shows and `status --strict` fails for.

use std::path::Path;
use std::time::{Duration, SystemTime};

use lrrc::{Health, NodeHealth, NodeId, NodeState};

use super::history;
use crate::text::{self, count};

const MONTH: Duration = Duration::from_secs(31 * 86_400);
/// A node is nearly full with less than one part in this many of its own room left,
const OWN_SHARE: u64 = 10;
/// or of its disk, whatever has filled that.
const DISK_SHARE: u64 = 20;

pub struct Warning {
    /// A word for programs to match.
    pub kind: &'static str,
    pub nodes: Vec<NodeId>,
    pub message: String,
}

/// `store` is the store's directory.
pub fn all(health: &Health, store: &Path) -> Vec<Warning> {
    let warning =
        |kind, is_troubled: &dyn Fn(&NodeHealth) -> bool, say: &dyn Fn(&[NodeId]) -> String| {
            let troubled = health.nodes.iter().filter(|node| is_troubled(node));
            let nodes = Vec::from_iter(troubled.map(|node| node.status.node));
            (!nodes.is_empty()).then(|| Warning {
                kind,
                message: say(&nodes),
                nodes,
            })
        };
    let store_name = text::quote(store);
    let read_only = warning("read_only", &|node| node.read_only, &|nodes| {
        let effect = if nodes.len() > health.max_away {
            "no write can succeed"
        } else {
            "new writes have less redundancy"
        };
        format!(
            "read-only: {} cannot be written, so {effect}; check the disk, and mount it for writing",
            text::nodes(nodes)
        )
    });
    let full = warning("nearly_full", &is_nearly_full, &|nodes| {
        let more = history::advice(health.kept_bytes)
            .map(|advice| format!("; {}", advice.replace("STORE", &store_name)));
        format!(
            "nearly full: {}; delete something, or add a disk with `lrrc node add`{}",
            text::nodes(nodes),
            more.unwrap_or_default()
        )
    });
    let made = made_at(store);
    let is_unscrubbed = |node: &NodeHealth| {
        // A time that lies ahead is from a clock that was wrong, and says nothing.
        let last = node
            .last_scrub
            .filter(|last| !text::is_ahead(*last))
            .or(made);
        node.status.state == NodeState::Online
            && last.is_some_and(|last| last.elapsed().is_ok_and(|age| age > MONTH))
    };
    let unscrubbed = warning("not_scrubbed", &is_unscrubbed, &|nodes| {
        format!(
            "not scrubbed: no scrub of {} has finished for a month, so rot may go unseen; run `lrrc repair {store_name}`",
            text::nodes(nodes)
        )
    });
    let healed = warning("healed", &|node| node.packets_healed_lately > 0, &|nodes| {
        let packets: u64 = health
            .nodes
            .iter()
            .map(|node| node.packets_healed_lately)
            .sum();
        format!(
            "healed: the last scrub mended {} on {}, so a disk may be failing; a scrub that finds nothing ends this warning",
            count(packets as usize, "bad packet"),
            text::nodes(nodes)
        )
    });
    [read_only, full, unscrubbed, healed]
        .into_iter()
        .flatten()
        .collect()
}

fn is_nearly_full(node: &NodeHealth) -> bool {
    let Some(free) = node.free_bytes.filter(|_| !node.is_leaving) else {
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
