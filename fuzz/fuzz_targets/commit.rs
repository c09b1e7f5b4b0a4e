//! A commit that says anything, with its checksum made valid, under every reader of it.
//! Content comes back only with the checksum and the size that are claimed.
#![no_main]

use lrrc_fuzz::{Rig, content, edited, layout, sealed};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let &[choice, buckets, forged, ref edits @ ..] = bytes else {
        return;
    };
    // The commit comes to have a run, small packs, and records of its own.
    let rig = Rig::new(layout(choice), buckets, 8);
    rig.put_pack(4, 600);
    let store = rig.open().unwrap();
    store.put("large", content(600)).unwrap();
    store.put("small", content(20)).unwrap();

    for node in rig.nodes_in(forged) {
        rig.alter(node, ".commit", |commit| {
            *commit = sealed(&edited(&commit[..commit.len() - 8], edits));
        });
    }
    rig.exercise();
});
