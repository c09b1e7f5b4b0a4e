//! Encode, damage any bytes of any shards, decode, and repair. No wrong byte comes back, and with k
//! shards untouched nothing is lost.
#![no_main]

use lrrc::{Error, RepairOptions, VerifyOptions};
use lrrc_fuzz::{Rig, content};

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
    let (layout, packet_bytes) = (lrrc_fuzz::layout(layout), 1 + usize::from(packet));
    let rig = Rig::new(layout, buckets, packet_bytes);
    let store = rig.open().unwrap();
    let content = content(usize::from(u16::from_le_bytes([low, high])) % 3000);
    store.put("a", &content).unwrap();

    let mut untouched = vec![true; layout.n()];
    for &[node, kind, low, high, value] in harms.as_chunks().0.iter().take(64) {
        let node = node as usize % layout.n();
        rig.alter(node, ".shard", |shard| {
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
    // A read skips the packets that hold only padding or a pack's index. Verify and repair do not.
    let m = layout.file_packets();
    let last = content.len() % (m * packet_bytes);
    let padded = last > 0 && last.div_ceil(last.div_ceil(m)) < m;
    let packed = content.len() <= 64 * packet_bytes;
    let reads_less = (padded || packed) && whole_reads && !promised;
    assert!(recoverable == whole_reads || reads_less);

    let report = store.repair(&RepairOptions::new()).unwrap();
    // An object that still reads is moved out of a pack that is partly lost.
    let is_saved = verify().is_healthy();
    assert!(is_saved == recoverable || (is_saved && packed && whole_reads));
    assert!(report.is_complete() == recoverable || report.is_complete() == is_saved);
    assert_eq!(read(0..content.len()), whole_reads);
    assert!(read(part) || !part_reads, "the repair destroyed something");
});
