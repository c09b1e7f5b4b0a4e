//! Changing stored bytes, and making their checksums valid again.

use std::ops::Range;

use crc_fast::crc64_nvme;

/// Where a shard's metadata has its own size.
const METADATA_SIZE: Range<usize> = 12..16;

/// A number as the catalog stores it.
pub fn number(value: u64) -> Vec<u8> {
    match value < 0x80 {
        true => vec![value as u8],
        false => [vec![value as u8 | 0x80], number(value >> 7)].concat(),
    }
}

/// Each edit is four bytes: what to do, where, and with what. Enough of them make any body.
pub fn edited(body: &[u8], edits: &[u8]) -> Vec<u8> {
    let mut body = body.to_vec();
    for &[kind, low, high, value] in edits.as_chunks().0 {
        let at = usize::from(u16::from_le_bytes([low, high])) % (body.len() + 1);
        let (removed, added) = match kind % 8 {
            0..=2 => (1, vec![value]),
            3 => (0, vec![value]),
            4 => (value.into(), Vec::new()),
            5 => (1, number(u64::MAX >> (value % 64))),
            6 => (1, number(1 << (value % 64))),
            // A number grows at the cost of what follows, so that lengths around it stay right.
            _ => {
                let large = number(u64::MAX >> (value % 64));
                (large.len(), large)
            }
        };
        body.splice(at..body.len().min(at + removed), added);
    }
    body
}

pub fn sealed(body: &[u8]) -> Vec<u8> {
    [body, &crc64_nvme(body).to_le_bytes()].concat()
}

/// The checksum that the codec puts after `body`.
pub fn fnv(body: &[u8]) -> [u8; 8] {
    let step = |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    body.iter().fold(0xcbf2_9ce4_8422_2325, step).to_le_bytes()
}

/// A shard's metadata, with its true size and its checksum.
pub fn sealed_metadata(mut body: Vec<u8>) -> Vec<u8> {
    let size = (body.len() as u32 + 8).to_le_bytes();
    if let Some(field) = body.get_mut(METADATA_SIZE) {
        field.copy_from_slice(&size);
    }
    sealed(&body)
}

/// A shard with both copies of its metadata changed. `edit_slots` gets what lies between them.
pub fn with_metadata(
    shard: &[u8],
    edit: impl FnOnce(&mut Vec<u8>),
    edit_slots: impl FnOnce(&mut Vec<u8>),
) -> Vec<u8> {
    let size = u32::from_le_bytes(shard[METADATA_SIZE].try_into().unwrap()) as usize;
    let mut body = shard[..size - 8].to_vec();
    edit(&mut body);
    let block = sealed_metadata(body);
    let new_size = (block.len() as u32).to_le_bytes();
    let mut slots = shard[size..shard.len() - size - 4].to_vec();
    edit_slots(&mut slots);
    [&block[..], &slots, &block, &new_size].concat()
}
