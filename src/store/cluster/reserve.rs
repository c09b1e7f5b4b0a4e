//! Space kept on each disk, so that deleting works when no other is free.
//!
//! A delete adds a record to the catalog. On a full disk it instead writes the whole catalog anew,
//! which is then smaller, so the reserve has room for that and for a commit.

use std::io;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::files::write_file;
use crate::node::{Node, NodeKind, NodeWriter, WriteHint, is_full};

/// Enough blocks for XFS to hand out an inode.
const FIXED_FILES: usize = 4;
/// With the others, the inodes for a commit and for what several that were cut off have left.
const EMPTY_FILES: usize = 12;
const FILE_BYTES: u64 = 128 << 10;
/// The part of the reserve that is for a commit's own files, and never for the catalog's runs.
pub(in crate::store) const COMMIT_ROOM: u64 = 256 << 10;
/// A file that does not fit is filled in steps of this size, and kept at what did.
const STEP: usize = 16 << 10;

/// The fixed files, then the one that grows with the catalog, and then the empty ones.
fn names() -> Vec<String> {
    (1..=FIXED_FILES + 1 + EMPTY_FILES)
        .map(|i| format!("lrrc-reserve-{i}"))
        .collect()
}

/// Runs `write`, and if the disk is full gives up the reserve and runs it again.
pub(in crate::store) fn with_reserve(
    node: &dyn Node,
    write: impl Fn() -> io::Result<()>,
) -> io::Result<()> {
    match write() {
        Err(error) if is_full(&error) && node.kind() != NodeKind::Bucket => {
            give_up_reserve(node)?;
            write()
        }
        outcome => outcome,
    }
}

pub(in crate::store) fn give_up_reserve(node: &dyn Node) -> io::Result<()> {
    tracing::info!(location = %node.location(), "the disk is full, and its reserve is used");
    remove(node)
}

pub(super) fn remove(node: &dyn Node) -> io::Result<()> {
    node.remove_all(&names())
}

/// The bytes that giving up the reserve would free.
pub(in crate::store) fn reserved_bytes(node: &dyn Node) -> u64 {
    let names = names();
    let filled = names[..=FIXED_FILES].iter();
    filled.map(|name| size_of_file(node, name)).sum()
}

pub(super) fn size_of_file(node: &dyn Node, name: &str) -> u64 {
    node.open(name).map_or(0, |file| file.size())
}

/// Whether a node tells how much room it has. One that does not is given no reserve.
pub(super) fn can_be_full(node: &dyn Node) -> bool {
    node.storage()
        .is_ok_and(|storage| storage.free_bytes.is_some())
}

/// How much a reserve needs beyond its fixed files, for a catalog of this size.
pub(in crate::store) fn extra_reserve(catalog_bytes: u64) -> u64 {
    let fixed = FIXED_FILES as u64 * FILE_BYTES;
    let needed = catalog_bytes
        .saturating_add(COMMIT_ROOM)
        .saturating_sub(fixed);
    needed.div_ceil(FILE_BYTES).saturating_mul(FILE_BYTES)
}

/// Makes as much of the reserve as is lacking and fits, on a node that can be full. With no `extra`
/// given, the part that grows with the catalog is left as it is.
pub(in crate::store) fn keep_reserve(node: &dyn Node, extra: Option<u64>) {
    if node.kind() == NodeKind::Bucket {
        return;
    }
    let names = names();
    let (fixed, rest) = names.split_at(FIXED_FILES);
    let growing = &rest[0];
    let empty = &rest[1..];
    let is_there = |name: &String| size_of_file(node, name) >= FILE_BYTES / 2;
    // They are filled in order, so the last stands for all.
    let has_fixed = is_there(&fixed[FIXED_FILES - 1]);
    let has_empty = node.open(&empty[EMPTY_FILES - 1]).is_ok();
    let present = extra.map_or(0, |_| size_of_file(node, growing));
    let wanted = extra.unwrap_or(0);
    let is_whole = has_fixed && has_empty && present == wanted;
    if is_whole || !can_be_full(node) {
        return;
    }
    let is_allocated = |name: &String| node.allocate(name, FILE_BYTES).is_ok();
    let is_made = |name: &String| node.allocate(name, 0).is_ok();
    let lacking = || fixed.iter().filter(|name| !is_there(name));
    // All are made before any is filled: XFS wants far more room to make a file than to write one.
    let allocates_all = || lacking().all(is_made) && fixed.iter().all(is_allocated);
    if !has_fixed && !allocates_all() {
        let writers = lacking().filter_map(|name| node.create(name, WriteHint::default()).ok());
        for writer in Vec::from_iter(writers) {
            fill(writer, 0, FILE_BYTES);
        }
    }
    if !has_empty {
        // A reserve that is short is made up by a later write.
        let _ = empty
            .iter()
            .try_for_each(|name| write_file(node, name, &[]));
    }
    if present != wanted {
        resize_filler(node, growing, wanted);
    }
}

/// Resizes a file whose only use is to take room: to `wanted` bytes, or as many as fit. Zero
/// removes it.
pub(super) fn resize_filler(node: &dyn Node, name: &str, wanted: u64) {
    let present = size_of_file(node, name);
    let writer = match (present, wanted) {
        (_, 0) => return drop(node.remove(name)),
        (0, _) => node.create(name, WriteHint::default()),
        _ => node.edit(name),
    };
    if let Ok(writer) = writer {
        fill(writer, present.min(wanted), wanted);
    }
}

/// Grows a file from `size` to `wanted` bytes, or as far as fits, and closes it.
fn fill(writer: Box<dyn NodeWriter>, mut size: u64, wanted: u64) {
    // Zeros would take no room where files are compressed, and copies none where they are shared.
    let mut random = ChaCha8Rng::seed_from_u64(getrandom::u64().unwrap_or_default());
    let mut bytes = Vec::new();
    let mut step = FILE_BYTES as usize;
    while size < wanted {
        bytes.resize((wanted - size).min(step as u64) as usize, 0);
        random.fill_bytes(&mut bytes);
        match writer.write_at(size, &bytes) {
            Ok(()) => size += bytes.len() as u64,
            Err(_) if step > STEP => step = STEP,
            Err(_) => break,
        }
    }
    // A reserve that is short is made up by a later write.
    let _ = writer.finish(size);
}
