//! The stores in `v1/`, as they are read before any write.
//!
//! Each holds `small`, `groups`, and a tombstone of `deleted`, which node 2 still has a shard of.
//! Node 3 has `small` as a bucket would, staged beside a commit file.
//! The six-node ones also hold a tree and some odd objects. The `mbr` ones were repaired five times.

use std::fs;

use lrrc::{Error, ObjectKind, RepairOptions, TreeOptions, VerifyOptions};
use tempfile::TempDir;

use crate::common::image;
use crate::frozen::Objects;
use crate::support::{assert_both_read, content, lose_all_that_may_be_lost, thawed, time};

pub const STORES: [&str; 5] = ["v1/exact", "v1/mbr", "v1/rs", "v1/exact-8", "v1/mbr-7"];

pub fn expected(store: &str) -> Objects {
    let mut objects: Vec<(&[u8], _)> = vec![
        (b"small", content(1, 1000)),
        (b"groups", content(2, 19_001)),
    ];
    if !store.contains('-') {
        objects.push((b"empty", Vec::new()));
        objects.push((b"odd \xff\n", content(3, 1)));
        objects.push((b"tree/", Vec::new()));
        objects.push((b"tree/hollow/", Vec::new()));
        objects.push((b"tree/file", content(4, 300)));
        objects.push((b"tree/link", b"file".to_vec()));
    }
    objects
        .into_iter()
        .map(|(name, content)| (name.to_vec(), content))
        .collect()
}

#[test]
fn they_read_list_and_verify_with_nothing_written() {
    for name in STORES {
        let vault = thawed(name);
        let (store, before) = (&vault.store, image(vault.dir.path()));
        assert_both_read(&vault, &expected(name));
        for (object, content) in expected(name) {
            assert!(store.get(object).unwrap() == content, "{name}");
        }
        assert!(matches!(store.get("deleted"), Err(Error::NotFound { .. })));
        for quick in [false, true] {
            let health = store.verify(&VerifyOptions::new().quick(quick)).unwrap();
            let stale = Vec::from_iter(health.nodes.iter().map(|node| node.stale));
            assert!(health.objects.is_empty(), "{name}: {health:#?}");
            assert!(stale[1] == 1 && stale.iter().sum::<usize>() == 1, "{name}");
            assert_eq!(health.objects_checked, expected(name).len());
        }
        let forecast = store.repair(&RepairOptions::new().dry_run(true)).unwrap();
        assert!(forecast.is_complete(), "{name}");
        assert!(image(vault.dir.path()) == before, "{name}");
        assert_eq!(store.take_notices(), [""; 0]);
    }
}

#[test]
fn they_read_from_k_nodes() {
    for name in STORES {
        let vault = thawed(name);
        lose_all_that_may_be_lost(&vault);
        assert_both_read(&vault, &expected(name));
    }
}

#[test]
fn metadata_and_trees_come_back() {
    for name in &STORES[..3] {
        let (vault, out) = (thawed(name), TempDir::new().unwrap());
        let (store, tree) = (&vault.store, out.path().join("tree"));
        let info = store.stat("small").unwrap();
        assert_eq!(
            (info.kind, info.mode, info.modified),
            (ObjectKind::File, 0o600, time((1_700_000_000, 123_456_789)))
        );
        assert_eq!(
            info.attributes,
            [("a".into(), "".into()), ("colour".into(), "blue".into())].into()
        );
        let report = store.get_tree("tree", &tree, &TreeOptions::new()).unwrap();
        assert!(report.is_complete());
        assert!(tree.join("hollow").is_dir() && tree.join("link").is_symlink());
        assert_eq!(fs::read(tree.join("link")).unwrap(), content(4, 300));
    }
}
