//! Putting, getting, listing and deleting.

use std::io::{Read, Seek, SeekFrom, Write};
use std::ops::ControlFlow;
use std::time::{Duration, SystemTime};

use lrrc::{Condition, Error, ErrorKind, ObjectKind, PutOptions, Source};

use crate::common::{LAYOUTS, Vault, bytes, subsets};

#[test]
fn sizes_round_every_boundary_come_back_from_memory_a_file_and_a_stream() {
    for layout in LAYOUTS.into_iter().chain(["rs:1+2"]) {
        let vault = Vault::with_packets(layout, 24);
        let (store, stripe) = (&vault.store, 24 * vault.store.layout().file_packets());
        let edges = [1, 24, stripe, 256 * stripe, 512 * stripe, 700 * stripe];
        for size in edges.into_iter().flat_map(|edge| edge - 1..=edge + 1) {
            let content = bytes(size as u64, size);
            let path = vault.dir.path().join("source");
            std::fs::write(&path, &content).unwrap();
            let written = [
                store.put("memory", &content).unwrap(),
                store.put_file("file", &path).unwrap(),
                store.put_reader("stream", &content[..]).unwrap(),
            ];
            for object in written.map(|written| written.object) {
                assert_eq!(object.checksum, crc_fast::crc64_nvme(&content));
                assert_eq!(store.stat(&object.name).unwrap(), object);
                assert!(
                    store.get(&object.name).unwrap() == content,
                    "{layout} {size}"
                );
            }
        }
        vault.assert_healthy();
    }
}

#[test]
fn a_read_into_a_buffer_is_short_only_at_the_end_of_the_object() {
    let (vault, content) = (Vault::with_packets("rs:4+2", 100), bytes(1, 150_000));
    vault.store.put("a", &content).unwrap();
    let degraded = vault.without([1, 2]);
    let object = degraded.object("a").unwrap();
    for (offset, expected) in [(0, 1000), (399, 1000), (149_999, 1), (150_000, 0)] {
        let mut buffer = [0; 1000];
        let count = object.read_into(offset as u64, &mut buffer).unwrap();
        assert!(buffer[..count] == content[offset..offset + expected]);
    }
}

#[test]
fn a_stream_is_stored_whole_whatever_length_was_hinted() {
    let (vault, content) = (Vault::new("rs:4+2"), bytes(2, 3_000_000));
    for hint in [1, 2_999_999, 3_000_000, 1 << 40, u64::MAX] {
        let options = PutOptions::new().length_hint(hint);
        let source = Source::Reader(&mut &content[..]);
        vault.store.put_with("a", source, &options).unwrap();
        assert!(vault.store.get("a").unwrap() == content, "{hint}");
    }
}

#[test]
fn an_error_has_the_kind_of_its_cause() {
    let vault = Vault::new("rs:4+2");
    vault.store.put("a", "text").unwrap();
    let if_absent = PutOptions::new().condition(Condition::Absent);
    let kinds = [
        vault.store.get("b").map(drop),
        vault.store.put("", "text").map(drop),
        vault
            .store
            .put_with("a", Source::Bytes(b""), &if_absent)
            .map(drop),
        vault.without([1, 2]).put("b", "text").map(drop),
        vault.without([1, 2, 3]).get("a").map(drop),
    ]
    .map(|result| result.unwrap_err().kind());
    let expected = [
        ErrorKind::NotFound,
        ErrorKind::InvalidInput,
        ErrorKind::ConditionFailed,
        ErrorKind::NodesUnavailable,
        ErrorKind::Unrecoverable,
    ];
    assert_eq!(kinds, expected);
}

#[test]
fn any_k_nodes_decode() {
    for layout in LAYOUTS {
        let (vault, content) = (Vault::with_packets(layout, 100), bytes(1, 150_000));
        vault.store.put("a", &content).unwrap();
        for kept in subsets(vault.store.layout().n(), vault.store.layout().k()) {
            assert!(
                vault.only(&kept).get("a").unwrap() == content,
                "{layout} {kept:?}"
            );
        }
    }
}

#[test]
fn two_nodes_decode_within_a_family_and_otherwise_name_those_that_would_help() {
    let (vault, content) = (Vault::new("exact"), bytes(2, 300_000));
    vault.store.put("a", &content).unwrap();
    for pair in subsets(6, 2) {
        match vault.only(&pair).get("a") {
            Ok(found) => assert!((pair[0] <= 3) == (pair[1] <= 3) && found == content),
            Err(Error::Unrecoverable { enough, .. }) => {
                assert!(pair[0] <= 3 && pair[1] > 3);
                assert!(enough.len() == 4 && enough.iter().all(|n| !pair.contains(&n.number())));
            }
            Err(other) => panic!("{other}"),
        }
    }
}

#[test]
fn every_range_and_seek_gives_those_bytes_healthy_or_degraded() {
    for layout in LAYOUTS {
        let (vault, content) = (Vault::with_packets(layout, 7), bytes(3, 20_011));
        vault.store.put("a", &content).unwrap();
        for store in [vault.store.clone(), vault.without([1, 2])] {
            let object = store.object("a").unwrap();
            let mut reader = object.reader();
            let starts = (0..70).chain(7160..7175).chain(19_940..=20_011);
            for (start, length) in starts.flat_map(|s| [0, 1, 6, 29, 9000].map(|l| (s, l))) {
                let expected = &content[start..content.len().min(start + length)];
                let range = start as u64..(start + length) as u64;
                assert_eq!(object.read_range(range.clone()).unwrap(), expected);
                let (mut read, mut written) = (Vec::new(), Vec::new());
                reader.seek(SeekFrom::Start(range.start)).unwrap();
                (&mut reader)
                    .take(length as u64)
                    .read_to_end(&mut read)
                    .unwrap();
                object.write_to(range, &mut written).unwrap();
                assert!(read == expected && written == expected);
            }
            assert!(matches!(
                object.read_range(20_012..),
                Err(Error::InvalidInput { .. })
            ));
        }
    }
}

#[test]
fn a_small_read_fetches_little() {
    for layout in LAYOUTS.into_iter().chain(["mbr:12,8,9,1"]) {
        let vault = Vault::new(layout);
        vault.store.put("a", bytes(4, 3 << 20)).unwrap();
        // The offsets straddle a stripe of each layout.
        let stripes = [4 * 65_528, 7 * 65_528, 9 * 32_760, 46 * 8184];
        for (store, most) in [
            (vault.store.clone(), 256 << 10),
            (vault.without([1, 2]), 1 << 20),
        ] {
            for start in stripes.map(|stripe| stripe - 100) {
                let object = store.object("a").unwrap();
                object.read_range(start..start + 4096).unwrap();
                assert!(
                    object.bytes_read() <= most,
                    "{layout}: {}",
                    object.bytes_read()
                );
            }
        }
    }
}

#[test]
fn a_tiny_object_takes_tiny_shards_and_a_large_one_three_times_its_size() {
    for (size, most) in [(1, 4096), (16 << 20, (16 << 20) * 301 / 600)] {
        let vault = Vault::new("exact");
        vault.store.put("a", bytes(5, size)).unwrap();
        assert!(vault.files(1)[0].metadata().unwrap().len() <= most);
    }
}

#[test]
fn a_writer_commits_when_finished_and_leaves_nothing_when_dropped() {
    let (vault, content) = (Vault::with_packets("exact", 16), bytes(6, 100_000));
    let write = || {
        let mut writer = vault.store.writer("a", &PutOptions::new()).unwrap();
        content
            .chunks(777)
            .for_each(|chunk| writer.write_all(chunk).unwrap());
        writer
    };
    let unfinished = write();
    assert!(matches!(vault.store.get("a"), Err(Error::NotFound { .. })));
    assert_eq!(vault.files(1).len(), 1);
    drop(unfinished);
    assert!(vault.files(1).is_empty());
    write().finish().unwrap();
    assert!(vault.store.get("a").unwrap() == content);
}

#[test]
fn metadata_is_kept_and_lists_go_by_prefix() {
    let vault = Vault::new("exact");
    let before_1970 = SystemTime::UNIX_EPOCH - Duration::new(86_400, 5);
    let options = PutOptions::new().kind(ObjectKind::Symlink).mode(0o750);
    let options = options.modified(before_1970).attribute("colour", "blue");
    for name in ["b/2", "a", "b/1", "b"] {
        vault
            .store
            .put_with(name, Source::Bytes(b"x"), &options)
            .unwrap();
    }
    let listing = vault.store.list("b/").unwrap();
    let names = Vec::from_iter(listing.objects.iter().map(|info| info.name.to_string()));
    assert!(listing.complete && names == ["b/1", "b/2"]);
    let info = &listing.objects[0];
    assert_eq!(
        (info.kind, info.mode, info.modified),
        (ObjectKind::Symlink, 0o750, before_1970)
    );
    assert_eq!(info.attributes["colour"], "blue");
}

#[test]
fn the_longest_name_and_attributes_fit_and_one_byte_more_is_refused() {
    let vault = Vault::new("mbr:12,8,9,1");
    let put = |name: usize, value: usize| {
        let options = PutOptions::new().attribute("k", "v".repeat(value));
        vault
            .store
            .put_with(vec![0xFF; name], Source::Bytes(b"x"), &options)
    };
    for (name, value) in [(0, 0), (4097, 0), (1, 8188)] {
        assert!(matches!(put(name, value), Err(Error::InvalidInput { .. })));
    }
    put(4096, 8187).unwrap();
    assert_eq!(vault.store.get([0xFF; 4096]).unwrap(), b"x");
    vault.assert_healthy();
}

#[test]
fn a_condition_is_checked_again_at_the_commit() {
    let vault = Vault::new("exact");
    let when = |condition| PutOptions::new().condition(condition);
    let slow = vault.store.writer("a", &when(Condition::Absent)).unwrap();
    let version = vault.store.put("a", "first").unwrap().object.version;
    assert!(matches!(
        slow.finish(),
        Err(Error::ConditionFailed { exists: true, .. })
    ));
    let options = when(Condition::Version(version));
    let update = || {
        vault
            .store
            .put_with("a", Source::Bytes(b"second"), &options)
    };
    update().unwrap();
    assert!(matches!(update(), Err(Error::ConditionFailed { .. })));
    assert_eq!(vault.store.get("a").unwrap(), b"second");
    vault.assert_healthy();
}

#[test]
fn of_two_overlapping_writes_the_later_begun_wins_and_the_other_leaves_nothing() {
    let vault = Vault::new("exact");
    let earlier = vault.store.writer("a", &PutOptions::new()).unwrap();
    vault.store.put("a", "later").unwrap();
    earlier.finish().unwrap();
    assert_eq!(vault.store.get("a").unwrap(), b"later");
    vault.assert_healthy();
}

#[test]
fn a_batch_applies_its_writes_to_one_name_in_order() {
    let vault = Vault::new("exact");
    vault.store.put("old", "0").unwrap();
    let batch = vault.store.batch().unwrap();
    assert!(batch.settled("old").unwrap().is_some() && batch.settled("a").unwrap().is_none());
    for (name, content) in [("a", "1"), ("b", "2"), ("a", "3")] {
        batch
            .put(name, Source::Bytes(content.as_bytes()), &PutOptions::new())
            .unwrap();
    }
    batch.delete("b").unwrap();
    batch.delete("old").unwrap();
    batch.finish().unwrap();
    assert_eq!(vault.store.get("a").unwrap(), b"3");
    assert_eq!(vault.files(1).len(), 1);
    vault.assert_healthy();
}

#[test]
fn a_write_goes_ahead_with_one_node_away_and_changes_nothing_with_two() {
    let vault = Vault::new("exact");
    assert_eq!(vault.without([1]).put("a", "one").unwrap().missed.len(), 1);
    let before = vault.contents(3);
    let refused = vault.without([1, 2]).put("a", "two");
    assert!(matches!(
        refused,
        Err(Error::NodesUnavailable {
            undecided: false,
            ..
        })
    ));
    assert_eq!(vault.contents(3), before);
}

#[test]
fn a_cancelled_put_keeps_the_old_version_and_leaves_nothing() {
    let vault = Vault::new("exact");
    vault.store.put("a", "old").unwrap();
    let impatient = vault.store.with_progress(|progress| {
        assert!(progress.done < progress.total && progress.total == 40 << 20);
        ControlFlow::Break(())
    });
    assert!(matches!(
        impatient.put("a", vec![1; 40 << 20]),
        Err(Error::Cancelled)
    ));
    assert_eq!(vault.store.get("a").unwrap(), b"old");
    vault.assert_healthy();
}

#[test]
fn an_open_object_outlives_its_deletion() {
    let vault = Vault::new("exact");
    vault.store.put("a", "still here").unwrap();
    let object = vault.store.object("a").unwrap();
    assert!(vault.store.delete("a").unwrap().missed.is_empty());
    assert!(vault.files(1).is_empty());
    assert_eq!(object.read_range(..).unwrap(), b"still here");
    assert!(matches!(
        vault.store.delete("a"),
        Err(Error::NotFound { .. })
    ));
}

#[test]
#[cfg(target_os = "linux")]
fn a_store_that_never_syncs_keeps_no_file_open_between_writes() {
    let vault = Vault::new("exact");
    vault.store.put("a", "content").unwrap();
    let open = std::fs::read_dir("/proc/self/fd").unwrap().flatten();
    let mut targets = open.filter_map(|entry| entry.path().read_link().ok());
    assert_eq!(targets.find(|path| path.starts_with(&vault.dir)), None);
}
