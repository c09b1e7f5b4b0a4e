//! A little space kept on each disk, so that deleting works when no other is free.

use std::io;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::node::{Node, NodeKind, WriteHint, is_full};

/// As many inodes as a commit needs, and enough blocks for XFS to hand out one.
const FILES: usize = 4;
const FILE_BYTES: usize = 128 << 10;
/// A file that does not fit is filled in steps of this size, and kept at what did.
const STEP: usize = 16 << 10;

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
    let is_there = |name: &String| {
        node.open(name)
            .is_ok_and(|f| f.size() >= FILE_BYTES as u64 / 2)
    };
    let can_be_full = || {
        node.storage()
            .is_ok_and(|storage| storage.free_bytes.is_some())
    };
    // They are filled in order, so the last stands for all.
    if node.kind() == NodeKind::Bucket || is_there(&names[FILES - 1]) || !can_be_full() {
        return;
    }
    // All are made before any is filled: XFS wants far more room to make a file than to write one.
    let lacking = names.iter().filter(|name| !is_there(name));
    let writers = lacking.filter_map(|name| node.create(name, WriteHint::default()).ok());
    // Zeros would take no room where files are compressed, and copies none where they are shared.
    let mut random = ChaCha8Rng::seed_from_u64(getrandom::u64().unwrap_or_default());
    let mut bytes = vec![0; FILE_BYTES];
    for writer in Vec::from_iter(writers) {
        random.fill_bytes(&mut bytes);
        let fits =
            |&(index, step): &(usize, &[u8])| writer.write_at((index * STEP) as u64, step).is_ok();
        let size = match writer.write_at(0, &bytes) {
            Ok(()) => FILE_BYTES,
            Err(_) => STEP * bytes.chunks(STEP).enumerate().take_while(fits).count(),
        };
        let _ = writer.finish(size as u64);
    }
}
