//! The stores in `v2/`: one for each family of layouts, with the history in [`crate::written`], and
//! `migrated`, which was `v1/mbr` before it had that history. Each has had its last node rebuilt.

use lrrc::{RepairOptions, StoreOptions, VerifyOptions};

use crate::common::{Vault, image, node};
use crate::format1;
use crate::frozen::{Objects, copy_of, frozen};
use crate::support::{
    assert_both_read, content, freeze, lose_all_that_may_be_lost, repair, shards, thawed,
};
use crate::written::{LAYOUTS, PACKET_BYTES, history_objects, write_history};

const STORES: [&str; 6] = ["exact", "mbr", "rs", "msr", "regen", "migrated"];

fn stores() -> impl Iterator<Item = (Vault, Objects)> {
    STORES.into_iter().map(|name| {
        let mut objects = match name {
            "migrated" => format1::expected("v1/mbr"),
            _ => Objects::new(),
        };
        objects.extend(history_objects());
        (thawed(&format!("v2/{name}")), objects)
    })
}

#[test]
fn they_read_and_verify_with_nothing_written() {
    let mut migrated_extents = 0;
    for (vault, objects) in stores() {
        let before = image(vault.dir.path());
        let decoded = assert_both_read(&vault, &objects);
        assert!(decoded.runs > 0 && decoded.run_levels > 1 && decoded.deletes > 0);
        assert!(decoded.packs > 1 && decoded.whole_extents > 0);
        migrated_extents += decoded.format_1_extents;
        assert!(
            vault
                .store
                .verify(&VerifyOptions::new())
                .unwrap()
                .is_healthy()
        );
        assert!(image(vault.dir.path()) == before);

        lose_all_that_may_be_lost(&vault);
        assert_both_read(&vault, &objects);
    }
    assert!(migrated_extents > 0);
}

#[test]
fn this_release_rebuilds_their_shards_byte_for_byte() {
    for (vault, _) in stores() {
        let last = vault.store.layout().n();
        let before = shards(&vault.node_dir(last));
        rebuild(&vault, last);
        assert!(shards(&vault.node_dir(last)) == before);
    }
}

#[test]
fn they_are_rebuilt_from_k_nodes_and_take_writes() {
    for (vault, mut objects) in stores() {
        lose_all_that_may_be_lost(&vault);
        repair(&vault);
        vault.store.put("replaced", content(1, 900)).unwrap();
        vault.store.delete("large").unwrap();
        objects.insert(b"replaced".to_vec(), content(1, 900));
        objects.remove(&b"large"[..]);
        vault.assert_healthy();
        vault.lose(vault.store.layout().n());
        assert_both_read(&vault, &objects);
    }
}

fn rebuild(vault: &Vault, number: usize) {
    vault.lose(number);
    let options = RepairOptions::new().nodes([node(number)]);
    assert!(vault.store.repair(&options).unwrap().is_complete());
}

/// How they were made, and how one for a new family of layouts is. It leaves those that exist.
#[test]
#[ignore = "writes to the source tree"]
fn freeze_those_that_are_missing() {
    let new = LAYOUTS.map(|layout| Vault::with_packets(layout, PACKET_BYTES));
    let options = StoreOptions::new().packet_bytes(PACKET_BYTES);
    let migrated = copy_of(&frozen("format/v1/mbr"), options);
    repair(&migrated);
    for (name, vault) in STORES.iter().zip(new.iter().chain([&migrated])) {
        write_history(&vault.store);
        rebuild(vault, vault.store.layout().n());
        freeze(vault, &format!("v2/{name}"));
    }
}
