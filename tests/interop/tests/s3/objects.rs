//! Writing, reading and listing on buckets.

use std::io::Write;

use lrrc::{Error, PutOptions, Source};
use lrrc_interop::noise;

use crate::{MIB, Vault, options};

#[test]
fn small_objects_are_put_replaced_and_deleted_without_a_trace() {
    let vault = Vault::new("exact", "bbbbbb");
    for size in [0, 1, 5000, 300_000] {
        let content = noise(size as u64, size);
        assert!(vault.store.put("a", &content).unwrap().missed.is_empty());
        assert!(vault.store.get("a").unwrap() == content);
        assert_eq!(vault.files(1).len(), 2, "a shard and a commit");
    }
    vault.assert_healthy();
    vault.store.delete("a").unwrap();
    assert!(matches!(vault.store.get("a"), Err(Error::NotFound { .. })));
    assert!((1..=6).all(|number| vault.files(number).len() == 1));
    let requests = vault.server.take_requests();
    assert!(!requests.iter().any(|line| line.contains("upload")));
}

#[test]
fn large_objects_go_up_in_parts_whether_or_not_their_size_is_known() {
    let vault = Vault::new("exact", "bddddb");
    let content = noise(1, 33 * MIB + 7);
    vault.store.put("known", &content).unwrap();
    vault.store.put_reader("streamed", &content[..]).unwrap();
    let mut parts = vault.server.take_requests();
    parts.retain(|line| line.contains("partNumber"));
    assert_eq!(parts.len(), 2 * 2 * 4, "objects, buckets, parts of 5 MiB");
    assert_eq!(vault.server.open_uploads(), 0);
    for node in ["node-2", "node-3", "node-4"] {
        std::fs::remove_dir_all(vault.directory.path().join(node)).unwrap();
    }
    assert!(vault.store.get("known").unwrap() == content);
    assert!(vault.store.get("streamed").unwrap() == content);
}

#[test]
fn a_dropped_writer_aborts_its_upload() {
    let vault = Vault::new("rs:1+1", "bd");
    let mut writer = vault.store.writer("a", &PutOptions::new()).unwrap();
    writer.write_all(&noise(2, 13 * MIB)).unwrap();
    crate::eventually(|| vault.server.open_uploads() == 1);
    drop(writer);
    assert_eq!(vault.server.open_uploads(), 0);
    assert!(vault.shards(1).is_empty());
}

#[test]
fn over_a_thousand_objects_list_whole() {
    let vault = Vault::new("rs:1+1", "db");
    let names = Vec::from_iter((0..1050).map(|number| format!("object-{number:04}")));
    let batch = vault.store.batch().unwrap();
    for name in &names {
        let source = Source::Bytes(name.as_bytes());
        batch.put(name, source, &PutOptions::new()).unwrap();
    }
    batch.finish().unwrap();
    std::fs::remove_dir_all(vault.directory.path().join("node-1")).unwrap();
    // Strays that come before the catalog's files, and fill the first page of each listing.
    let catalog = vault.server.node_directory("bucket-2").join("objects/00");
    for number in 0..1010 {
        std::fs::write(catalog.join(format!("00--stray-{number}")), "").unwrap();
    }

    vault.server.take_requests();
    let listed = vault.store.list("").unwrap().objects;
    assert!(listed.iter().map(|o| o.name.to_string()).eq(names));
    let requests = vault.server.take_requests();
    assert!(
        requests
            .iter()
            .any(|line| line.contains("continuation-token"))
    );
    assert_eq!(vault.store.get("object-0777").unwrap(), b"object-0777");
}

#[test]
fn a_small_read_fetches_little() {
    let vault = Vault::new("exact", "bbbbbb");
    let content = noise(3, 4 * MIB);
    vault.store.put("a", &content).unwrap();
    vault.server.take_bytes_sent();
    let read = vault
        .store
        .object("a")
        .unwrap()
        .read_range(3_000_000..3_004_096);
    assert!(read.unwrap() == content[3_000_000..3_004_096]);
    let sent = vault.server.take_bytes_sent();
    assert!(sent < 128 << 10, "{sent}");
}

#[test]
fn a_node_copied_from_a_directory_into_a_bucket_works_there() {
    let vault = Vault::new("rs:1+1", "dd");
    vault.store.put("a", "old").unwrap();
    let location = vault.server.bucket("bucket-2");
    let target = vault.server.node_directory("bucket-2");
    std::fs::create_dir(target.parent().unwrap()).unwrap();
    std::fs::rename(vault.directory.path().join("node-2"), target).unwrap();

    let elsewhere = tempfile::tempdir().unwrap();
    let first = vault.directory.path().join("node-1");
    let locations = [&location, first.to_str().unwrap()];
    let store = options()
        .create(elsewhere.path(), None, &locations)
        .unwrap();
    assert!(store.put("b", "new").unwrap().missed.is_empty());
    std::fs::remove_dir_all(first).unwrap();
    assert_eq!(store.get("a").unwrap(), b"old");
    assert_eq!(store.get("b").unwrap(), b"new");
}

#[test]
fn many_threads_write_at_once() {
    let vault = Vault::new("rs:1+1", "bb");
    std::thread::scope(|scope| {
        for number in 0..16 {
            let store = &vault.store;
            scope.spawn(move || {
                let (name, content) = (number.to_string(), noise(number, 70_000));
                assert!(store.put(&name, &content).unwrap().missed.is_empty());
                assert!(store.get(&name).unwrap() == content);
            });
        }
    });
    vault.assert_healthy();
}

#[tokio::test(flavor = "current_thread")]
async fn a_store_can_be_used_and_dropped_inside_a_runtime() {
    let vault = Vault::new("rs:1+1", "bb");
    vault.store.put("a", "hello").unwrap();
    drop(vault.store.writer("b", &PutOptions::new()).unwrap());
    assert_eq!(vault.store.get("a").unwrap(), b"hello");
}
