//! A note on each node of which others are away, and since when.
//!
//! Packs that were written since then lack those nodes as it is, so they may be merged without them.
//! No data depends on the note.

use std::fmt::Write;

use crate::code::NodeId;
use crate::store::cluster::{Cluster, read_file, write_file};

const FILE: &str = "lrrc-away";
const MAX_BYTES: u64 = 4096;

/// The counter since which the nodes that `cluster` misses have been away. If no note says so, one
/// is left that begins `now`. The caller holds the lock.
pub(in crate::store) fn since(cluster: &Cluster, now: u64) -> u64 {
    let away = Vec::from_iter(cluster.missed().into_iter().map(|status| status.node));
    let workers = &cluster.nodes.workers;
    let notes = workers.ask(cluster.writable(), |member| {
        let bytes = read_file(member.readable()?, FILE, MAX_BYTES).ok()?;
        parse(&bytes, &away)
    });
    // A node that was away itself may have an old note, so all must agree.
    if let Some(&Some(since)) = notes.first()
        && notes.iter().all(|note| *note == Some(since))
    {
        return since;
    }
    let note = format!("{}{now}\n", heading(&away));
    workers.ask(cluster.writable(), |member| {
        member
            .writable()
            .map(|node| write_file(node, FILE, note.as_bytes()))
    });
    now
}

/// Removes the notes, which no longer hold once a node that was behind has been brought up to date.
pub(in crate::store) fn forget(cluster: &Cluster) {
    cluster.write_all(|_, node| node.remove(FILE));
}

fn heading(away: &[NodeId]) -> String {
    let mut text = String::from("nodes");
    for node in away {
        let _ = write!(text, " {node}");
    }
    text + "\nsince "
}

fn parse(bytes: &[u8], away: &[NodeId]) -> Option<u64> {
    let counter = str::from_utf8(bytes).ok()?.strip_prefix(&heading(away))?;
    counter.strip_suffix('\n')?.parse().ok()
}
