//! What a later release has written is refused, and left as it is.

use std::fs;
use std::path::Path;

use crc_fast::crc64_nvme;
use lrrc::{Error, RepairOptions, Result, Store, StoreOptions, VerifyOptions};
use tempfile::TempDir;

use crate::common::{Vault, image};
use crate::support::{shards, thawed};

/// One of each format.
fn stores() -> [Vault; 2] {
    let new = Vault::new("exact");
    new.store.put("small", "object").unwrap();
    [thawed("v1/exact"), new]
}

fn edit_files(root: &Path, edit: impl Fn(&mut Vec<u8>)) {
    for (path, mut bytes) in image(root) {
        edit(&mut bytes);
        fs::write(root.join(path), bytes).unwrap();
    }
}

/// Gives a line of a node's marker another value, and the marker a sound checksum.
fn set_in_marker(node: &Path, name: &str, value: &str) {
    let path = node.join("lrrc-node");
    let (old, mut body) = (fs::read_to_string(&path).unwrap(), String::new());
    for (own, old) in old.lines().filter_map(|line| line.split_once(' ')) {
        if own != "crc64" {
            body += &format!("{own} {}\n", if own == name { value } else { old });
        }
    }
    let crc = crc64_nvme(body.as_bytes());
    fs::write(path, format!("{body}crc64 {crc:016x}\n")).unwrap();
}

/// Makes the last word of `block` its CRC.
fn seal(block: &mut [u8]) {
    let (body, crc) = block.split_last_chunk_mut::<8>().unwrap();
    *crc = crc64_nvme(body).to_le_bytes();
}

fn edit_metadata(node: &Path, edit: fn(&mut [u8])) {
    edit_files(node, |bytes| {
        if bytes.starts_with(b"LRRCSHRD") {
            let size = usize::from(u16::from_le_bytes([bytes[12], bytes[13]]));
            edit(&mut bytes[..size]);
            seal(&mut bytes[..size]);
        }
    });
}

#[track_caller]
fn assert_newer<T>(outcome: Result<T>, what: &str) {
    let error = outcome.err().unwrap_or_else(|| panic!("{what} succeeds"));
    assert!(
        matches!(error, Error::NewerFormat { .. }),
        "{what}: {error}"
    );
    assert!(error.to_string().contains("upgrade"), "{what}: {error}");
}

#[track_caller]
fn assert_all_is_refused(vault: &Vault, case: &str) {
    let before = image(vault.dir.path());
    type Operation = fn(Store) -> Result<()>;
    let operations: [(&str, Operation); 6] = [
        ("get", |store| store.get("small").map(drop)),
        ("list", |store| store.list("").map(drop)),
        ("verify", |s| s.verify(&VerifyOptions::new()).map(drop)),
        ("put", |store| store.put("new", "object").map(drop)),
        ("delete", |store| store.delete("small").map(drop)),
        ("repair", |s| s.repair(&RepairOptions::new()).map(drop)),
    ];
    for (name, operation) in operations {
        let outcome = vault.options.open_or_create(&vault.dir, None);
        assert_newer(outcome.and_then(operation), &format!("{case}: {name}"));
    }
    assert!(image(vault.dir.path()) == before, "{case}");
}

/// Without `lrrc.toml`, in the store's own directory and from another.
#[track_caller]
fn assert_create_is_refused(vault: &Vault, case: &str) {
    fs::remove_file(vault.dir.path().join("lrrc.toml")).unwrap();
    let (before, elsewhere) = (image(vault.dir.path()), TempDir::new().unwrap());
    let nodes = Vec::from_iter((1..=6).map(|node| vault.node_dir(node)));
    let locations = Vec::from_iter(nodes.iter().map(|node| node.to_str().unwrap()));
    assert_newer(StoreOptions::new().create(&vault.dir, None, &[]), case);
    assert_newer(vault.options.create(&elsewhere, None, &locations), case);
    assert!(image(vault.dir.path()) == before, "{case}");
}

#[test]
fn a_newer_store_file() {
    for vault in stores() {
        let path = vault.dir.path().join("lrrc.toml");
        fs::write(path, "format = 4\nshelves = []\n").unwrap();
        assert_all_is_refused(&vault, "lrrc.toml");
    }
}

#[test]
fn a_marker_with_a_newer_format_layout_or_feature() {
    let lines = [
        ("lrrc-node", "4"),
        ("layout", "spiral:6,3"),
        ("features", "catalog,shelves"),
    ];
    for ((name, value), nodes) in lines.into_iter().flat_map(|l| [(l, 3..=3), (l, 1..=6)]) {
        // Format 1 has no features.
        for vault in stores().into_iter().skip(usize::from(name == "features")) {
            for node in nodes.clone() {
                set_in_marker(&vault.node_dir(node), name, value);
            }
            let case = format!("`{name} {value}` on nodes {nodes:?}");
            assert_all_is_refused(&vault, &case);
            assert_create_is_refused(&vault, &case);
        }
    }
}

#[test]
fn a_newer_commit() {
    let [_, vault] = stores();
    edit_files(&vault.node_dir(3), |bytes| {
        if bytes.starts_with(b"LRRCCMIT") {
            bytes[8] = 4;
            seal(bytes);
        }
    });
    assert_all_is_refused(&vault, "a commit");
}

const NEWER_METADATA: [fn(&mut [u8]); 2] = [
    |metadata| metadata[8] = 4,
    |metadata| metadata[92..97].copy_from_slice(b"novel"),
];

#[test]
fn a_shard_with_a_newer_format_or_layout_is_not_taken_for_damage() {
    for edit in NEWER_METADATA {
        for vault in stores() {
            edit_metadata(&vault.node_dir(3), edit);
            let before = shards(&vault.node_dir(3));
            assert_newer(vault.store.repair(&RepairOptions::new()), "repair");
            assert!(shards(&vault.node_dir(3)) == before);
        }
    }
}

#[test]
fn nodes_with_newer_shards_and_no_markers_do_not_look_blank() {
    for edit in NEWER_METADATA {
        for vault in stores() {
            for node in (1..=6).map(|node| vault.node_dir(node)) {
                fs::remove_file(node.join("lrrc-node")).unwrap();
                edit_metadata(&node, edit);
            }
            assert_create_is_refused(&vault, "no markers");
        }
    }
}
