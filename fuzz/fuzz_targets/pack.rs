//! A pack that holds anything, with every checksum made valid, under every reader of it.
//! Content comes back only with the checksum and the size that are claimed.
#![no_main]

use std::ops::Range;

use crc_fast::crc64_nvme;
use lrrc_fuzz::{Rig, edited, with_metadata};

/// Under `rs:1+2` with packets this large, each shard has the pack as it is, in one slot.
const PACKET_BYTES: usize = 16_000;
/// Where a shard's metadata has the length of the content, and its checksum.
const LENGTH_AND_CRC: Range<usize> = 48..64;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let &[buckets, forged, ref edits @ ..] = bytes else {
        return;
    };
    let rig = Rig::new("rs:1+2".parse().unwrap(), buckets, PACKET_BYTES);
    rig.put_pack(6, 2);
    for node in rig.nodes_in(forged) {
        rig.alter(node, ".shard", |shard| *shard = forge(shard, edits));
    }
    rig.exercise();
});

fn forge(shard: &[u8], edits: &[u8]) -> Vec<u8> {
    let size = u32::from_le_bytes(*shard.last_chunk().unwrap()) as usize;
    let slot = &shard[size..shard.len() - size - 4];
    let (old, checksum) = slot.split_last_chunk().unwrap();
    let place = u64::from_le_bytes(*checksum) ^ crc64_nvme(old);

    let pack = edited(old, edits);
    let (length, crc) = (pack.len() as u64, crc64_nvme(&pack));
    let fields = [length, crc].map(u64::to_le_bytes);
    with_metadata(
        shard,
        |metadata| metadata[LENGTH_AND_CRC].copy_from_slice(fields.as_flattened()),
        |slot| *slot = [&pack[..], &(place ^ crc).to_le_bytes()].concat(),
    )
}
