//! A little space kept on each disk, so that deleting works when no other is free.

use std::io;

use super::files::{is_full, write_file};
use crate::node::{Node, NodeKind};

/// As many inodes as a commit needs, and enough blocks for XFS to hand out one.
const FILES: usize = 4;
const FILE_BYTES: usize = 128 << 10;

fn names() -> Vec<String> {
    (1..=FILES).map(|i| format!("lrrc-reserve-{i}")).collect()
}

/// Runs `write`, and if the disk is full gives up the reserve and runs it again.
pub(in crate::store) fn with_reserve(
    node: &dyn Node,
    write: impl Fn() -> io::Result<()>,
) -> io::Result<()> {
    match write() {
        Err(error) if is_full(&error) && node.kind() != NodeKind::Bucket => {
            node.remove_all(&names())?;
            write()
        }
        outcome => outcome,
    }
}

/// Makes as much of the reserve as is lacking and fits, on a node that can be full.
pub(in crate::store) fn keep_reserve(node: &dyn Node) {
    let names = names();
    let is_there = |name: &String| node.open(name).is_ok_and(|f| f.size() == FILE_BYTES as u64);
    // They are made in order, so the last stands for all.
    if node.kind() == NodeKind::Bucket
        || is_there(&names[FILES - 1])
        || !node
            .storage()
            .is_ok_and(|storage| storage.free_bytes.is_some())
    {
        return;
    }
    // Zeros would take no room where files are compressed.
    let mut bytes = vec![0; FILE_BYTES];
    for name in names.iter().filter(|name| !is_there(name)) {
        if getrandom::fill(&mut bytes).is_err() || write_file(node, name, &bytes).is_err() {
            let _ = node.remove(name);
            return;
        }
    }
}
