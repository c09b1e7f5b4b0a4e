//! Shard metadata that says anything, with its checksum made valid, under every reader of it.
//! Content comes back only with the checksum that is claimed.
#![no_main]

use lrrc::{PutOptions, Source};
use lrrc_fuzz::{Rig, content, layout, with_metadata};

/// With these, an object of over 128 bytes has an extent of its own, and a smaller one a pack.
const PACKET_BYTES: usize = 2;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let &[choice, length, forged, unmarked, growth, ref edits @ ..] = bytes else {
        return;
    };
    let rig = Rig::new(layout(choice), choice >> 3, PACKET_BYTES);
    let (content, options) = (
        content(length.into()),
        PutOptions::new().attribute("k", "v"),
    );
    let store = rig.open().unwrap();
    (store.put_with("a", Source::Bytes(&content), &options)).unwrap();

    let edit = |body: &mut Vec<u8>| {
        body.resize(body.len().saturating_add_signed((growth as i8).into()), 0);
        for &[at, value] in edits.as_chunks().0 {
            if let Some(byte) = body.get_mut(usize::from(at)) {
                *byte = value;
            }
        }
    };
    for node in rig.nodes_in(forged) {
        rig.alter(node, ".shard", |shard| {
            *shard = with_metadata(shard, edit, |_| ());
        });
    }
    rig.nodes_in(unmarked)
        .for_each(|node| rig.lose_marker(node));

    // The catalog is sound, so its checksum is the true one.
    if let Ok(found) = rig.open().and_then(|store| store.get("a")) {
        assert!(found == content, "wrong bytes");
    }
    rig.exercise();
});
