//! The codec's shards and repair pieces, with edits and then a valid checksum of the header. What
//! decodes is the content that the header names, and a shard that is rebuilt is sound.
#![no_main]

use std::sync::LazyLock;

use lrrc::code::{Code, Codec, Shard, ShardRepair, ShardSet};
use lrrc_fuzz::fnv;

struct Sample {
    codec: Codec,
    shards: Vec<Vec<u8>>,
    repair: ShardRepair,
    pieces: Vec<Vec<u8>>,
}

static SAMPLES: LazyLock<[Sample; 4]> =
    LazyLock::new(|| ["rs:2+1", "exact", "mbr", "msr:4+2"].map(Sample::new));

impl Sample {
    fn new(layout: &str) -> Self {
        let codec = Codec::new(Code::new(layout.parse().unwrap()));
        let nodes = Vec::from_iter(codec.code().layout().nodes());
        let content = Vec::from_iter(0..100);
        let mut shards = vec![vec![0; codec.shard_bytes(content.len())]; nodes.len()];
        codec.encode_shards(&content, &mut shards).unwrap();
        let lost = nodes[nodes.len() - 1];
        let repair = ShardRepair::new(codec.code().plan_repair(lost, &nodes).unwrap());
        let helpers = repair.helpers().into_iter();
        let pieces = helpers.map(|helper| help(&repair, &shards[helper.index()]).unwrap());
        Self {
            pieces: pieces.collect(),
            codec,
            shards,
            repair,
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    let (choice, edits) = input;
    let _ = Shard::parse(edits);
    let sample = &SAMPLES[usize::from(choice) % SAMPLES.len()];
    // An edit of all of them can give a set that agrees on another length or cut.
    let count = if choice & 4 == 0 { 1 } else { usize::MAX };

    let mut shards = sample.shards.clone();
    shards
        .iter_mut()
        .take(count)
        .for_each(|shard| edit(shard, edits));
    if let Ok(mut set) = ShardSet::new(&sample.codec, &shards) {
        assert!(set.length() <= shards.iter().map(Vec::len).sum());
        let mut content = vec![0; set.length()];
        if set.decode(&mut content).is_ok() {
            let named = shards.iter().find_map(|shard| Shard::parse(shard).ok());
            assert_eq!(crc_fast::crc64_nvme(&content), named.unwrap().checksum());
        }
    }
    help(&sample.repair, &shards[0]);

    let mut pieces = sample.pieces.clone();
    pieces
        .iter_mut()
        .take(count)
        .for_each(|piece| edit(piece, edits));
    if let Ok(size) = sample.repair.shard_bytes(&pieces) {
        let mut shard = vec![0; size];
        if sample.repair.rebuild(&pieces, &mut shard).is_ok() {
            Shard::parse(&shard).unwrap().verify().unwrap();
        }
    }
});

fn help(repair: &ShardRepair, shard: &[u8]) -> Option<Vec<u8>> {
    let mut piece = vec![0; repair.piece_bytes(shard).ok()?];
    repair.help(shard, &mut piece).ok().map(|()| piece)
}

/// Each pair of `edits` is an offset and its new byte. An odd byte at the end is a new length.
fn edit(bytes: &mut Vec<u8>, edits: &[u8]) {
    let (pairs, rest) = edits.as_chunks();
    for &[offset, byte] in pairs {
        let offset = usize::from(offset) % bytes.len();
        bytes[offset] = byte;
    }
    let sealed = 6..6 + usize::from(u16::from_le_bytes([bytes[4], bytes[5]]));
    if let Some((fields, sum)) = bytes.get_mut(sealed).and_then(<[u8]>::split_last_chunk_mut) {
        *sum = fnv(fields);
    }
    if let [length] = rest {
        bytes.resize(usize::from(*length), 0);
    }
}
