//! Shard metadata that says anything, with its checksum made valid, under every reader of it.
#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../tests/simulation/simulator/mod.rs"]
mod simulator;

use crc_fast::crc64_nvme;
use lrrc::{Layout, PutOptions, RepairOptions, Source, Store, VerifyOptions};
use simulator::{dice::Dice, drive::MARKER, node::Nodes};

const LAYOUTS: [&str; 4] = ["exact", "mbr", "rs:4+2", "rs:1+2"];
/// Where a metadata block has its own size.
const SIZE: std::ops::Range<usize> = 12..16;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let &[layout, length, forged, unmarked, growth, ref edits @ ..] = bytes else {
        return;
    };
    lrrc::fuzzing::shard_metadata(&sealed(bytes.to_vec()));

    let buckets = u32::from(layout >> 2);
    let layout: Layout = LAYOUTS[layout as usize % LAYOUTS.len()].parse().unwrap();
    let nodes = Nodes::new(layout, buckets);
    let content = Dice::new(0).bytes(length.into());
    let options = PutOptions::new().attribute("key", "value");
    let store = nodes.open(8).unwrap();
    store
        .put_with("a", Source::Bytes(&content), &options)
        .unwrap();

    for (index, site) in nodes.world().sites.iter_mut().enumerate() {
        let shard = site.drive.objects()[0].1;
        if forged >> index & 1 == 1 {
            site.drive.files[shard].alter(|shard| forge(shard, growth as i8, edits));
        }
        if unmarked >> index & 1 == 1 {
            site.drive.lose(MARKER);
        }
    }
    let Ok(store) = nodes.open(8) else {
        return;
    };
    read(&store, &content);
    let _ = store.list("");
    let _ = store.verify(&VerifyOptions::new().quick(true));
    let _ = store.verify(&VerifyOptions::new());
    let _ = store.repair(&RepairOptions::new().dry_run(true));
    let _ = store.repair(&RepairOptions::new());
    read(&store, &content);
});

/// Whatever the metadata says, content comes back only if it has the checksum that is claimed.
fn read(store: &Store, content: &[u8]) {
    let Ok(object) = store.object("a") else {
        return;
    };
    let _ = object.read_range(object.info().size / 2..);
    if let Ok(found) = object.read_range(..) {
        assert_eq!(crc64_nvme(&found), object.info().checksum);
        assert!(found == content || object.info().checksum != crc64_nvme(content));
    }
}

/// Puts an edited block in place of both copies of the metadata.
fn forge(shard: &mut Vec<u8>, growth: i8, edits: &[u8]) {
    let size = u32::from_le_bytes(shard[SIZE].try_into().unwrap()) as usize;
    let mut body = shard[..size - 8].to_vec();
    body.resize(body.len().saturating_add_signed(growth.into()), 0);
    for &[at, value] in edits.as_chunks().0 {
        body.get_mut(at as usize)
            .into_iter()
            .for_each(|byte| *byte = value);
    }
    let block = sealed(body);
    shard.truncate(shard.len() - size - 4);
    shard.splice(..block.len().min(shard.len()), block.iter().copied());
    shard.extend(&block);
    shard.extend((block.len() as u32).to_le_bytes());
}

fn sealed(mut body: Vec<u8>) -> Vec<u8> {
    let size = body.len() as u32 + 8;
    if let Some(field) = body.get_mut(SIZE) {
        field.copy_from_slice(&size.to_le_bytes());
    }
    body.extend(crc64_nvme(&body).to_le_bytes());
    body
}
