//! Encode, damage any bytes of any shards, decode, and repair. No wrong byte comes back, and with k
//! shards untouched nothing is lost.
#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../tests/simulation/simulator/mod.rs"]
mod simulator;

use lrrc::{Error, Layout, RepairOptions, VerifyOptions};
use simulator::{dice::Dice, node::Nodes};

const LAYOUTS: [&str; 6] = [
    "exact",
    "mbr",
    "rs:4+2",
    "rs:1+2",
    "exact:8,5,3,1",
    "mbr:5,2,2,1",
];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let &[
        layout,
        buckets,
        packet,
        low,
        high,
        from,
        span,
        ref harms @ ..,
    ] = bytes
    else {
        return;
    };
    let layout: Layout = LAYOUTS[layout as usize % LAYOUTS.len()].parse().unwrap();
    let nodes = Nodes::new(layout, buckets.into());
    let store = nodes.open(1 + packet as usize).unwrap();
    let content = Dice::new(0).bytes(usize::from(u16::from_le_bytes([low, high])) % 3000);
    store.put("a", &content).unwrap();

    let mut untouched = vec![true; layout.n()];
    for &[node, kind, low, high, value] in harms.as_chunks().0.iter().take(64) {
        let node = node as usize % layout.n();
        let drive = &mut nodes.world().sites[node].drive;
        let shard = drive.objects()[0].1;
        drive.files[shard].alter(|shard| {
            // Counted from the end, which is nearer to the packets.
            let back = usize::from(u16::from_le_bytes([low, high])) % (shard.len() + 1);
            let (at, run) = (shard.len() - back, back.min(value.into()));
            match kind % 8 {
                0 => shard.truncate(at),
                1 => shard.extend(vec![low; value.into()]),
                2 => shard[at..at + run].fill(0),
                3 => shard[at..].rotate_left(run),
                _ => shard[at..]
                    .iter_mut()
                    .take(1)
                    .for_each(|byte| *byte ^= value),
            }
        });
        untouched[node] = false;
    }
    let promised = untouched.iter().filter(|&&whole| whole).count() >= layout.k();

    let start = content.len() * from as usize / 256;
    let part = start..content.len().min(start + span as usize);
    let read = |range: std::ops::Range<usize>| {
        let bytes = range.start as u64..range.end as u64;
        match store
            .object("a")
            .and_then(|object| object.read_range(bytes))
        {
            Ok(found) => assert!(found == content[range], "wrong bytes"),
            Err(Error::Unrecoverable { .. }) if !promised => return false,
            Err(error) => panic!("{error}"),
        }
        true
    };
    let (whole_reads, part_reads) = (read(0..content.len()), read(part.clone()));
    let verify = || store.verify(&VerifyOptions::new()).unwrap();
    let recoverable = verify().is_recoverable();
    // A read skips packets that are all padding, and verify and repair do not.
    let m = layout.file_packets();
    let last = content.len() % (m * (1 + packet as usize));
    let padded = last > 0 && last.div_ceil(last.div_ceil(m)) < m;
    assert!(recoverable == whole_reads || (padded && whole_reads && !promised));

    let report = store.repair(&RepairOptions::new()).unwrap();
    assert_eq!(report.is_complete(), recoverable, "{report:?}");
    assert_eq!(verify().is_healthy(), recoverable);
    assert_eq!(read(0..content.len()), whole_reads);
    assert!(read(part) || !part_reads, "the repair destroyed something");
});
