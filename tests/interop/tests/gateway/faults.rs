//! Lost nodes, damage, and other writers.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use lrrc::RepairOptions;
use lrrc::node::{DirectoryNode, Node};
use lrrc_interop::noise;

use crate::rig::{MIB, Rig, SIZES};

#[test]
fn a_degraded_write_is_logged_and_a_repair_runs_beside_the_gateway() {
    let rig = Rig::new();
    fs::remove_dir_all(rig.node(2)).unwrap();
    rig.put("bucket/a\nb").body("x").send().ok();
    let log = rig.log();
    assert!(
        log.starts_with("degraded write of \"bucket/a\\nb\"") && log.contains("node 2"),
        "{log}"
    );
    assert!(
        rig.store
            .repair(&RepairOptions::new())
            .unwrap()
            .is_complete()
    );
    rig.put("bucket/c").body("y").send().ok();
    for node in [1, 3, 4] {
        fs::remove_dir_all(rig.node(node)).unwrap();
    }
    assert_eq!(rig.get("bucket/a\nb").send().text(), "x");
    assert_eq!(rig.get("bucket/c").send().text(), "y");
    rig.put("bucket/d").send().fails(503, "ServiceUnavailable");
}

#[test]
fn lost_data_is_a_server_error_and_never_looks_absent() {
    let (rig, small) = (Rig::new(), noise(1, 250_000));
    rig.put("bucket/small").body(&small).send().ok();
    rig.put("bucket/large").body(noise(1, MIB)).send().ok();
    let id = rig.begin_upload("bucket/a").send().first("UploadId");
    // One node of each family is left, and those two do not decode.
    for node in [1, 2, 4, 6] {
        fs::remove_dir_all(rig.node(node)).unwrap();
    }
    rig.get("bucket/small").send().fails(500, "InternalError");
    rig.get("bucket/large").send().fails(500, "InternalError");
    assert!(rig.log().contains("get_object failed"));
    fs::remove_dir_all(rig.node(5)).unwrap();
    for request in [
        rig.get(""),
        rig.get("bucket"),
        rig.get("bucket/unknown"),
        rig.request("HEAD", "bucket/unknown"),
        rig.request("HEAD", "unknown"),
        rig.request("DELETE", "bucket/unknown"),
        rig.get("bucket/a").query("uploadId", id),
    ] {
        assert!(
            matches!(request.clone().send().status, 500 | 503),
            "{request:?}"
        );
    }
}

#[test]
fn an_answer_that_fails_part_way_is_cut_off_and_a_copy_stores_nothing() {
    let (rig, content) = (Rig::new(), noise(2, 8 * MIB));
    rig.put("bucket/a").body(&content).send().ok();
    for shard in (1..=6).flat_map(|node| rig.large_files(node)) {
        let file = File::options().write(true).open(shard).unwrap();
        let size = file.metadata().unwrap().len();
        file.write_all_at(&vec![0; size as usize / 2 - 20_000], size / 2)
            .unwrap();
    }
    let got = rig.get("bucket/a").send();
    assert_eq!(
        (got.status, got.header("content-length")),
        (200, &*content.len().to_string())
    );
    assert!(got.body.len() < content.len() && content.starts_with(&got.body));
    assert!(rig.log().contains("cut off"));
    rig.copy("bucket/a", "bucket/b")
        .send()
        .fails(500, "InternalError");
    assert_eq!(rig.names(), ["bucket/", "bucket/a"]);
}

#[test]
fn writes_go_on_while_another_process_writes() {
    let rig = Rig::new();
    let mut writer = rig.store.writer("other", &Default::default()).unwrap();
    std::io::Write::write_all(&mut writer, &noise(3, 5 * MIB)).unwrap();
    for size in SIZES {
        rig.put("bucket/b").body(noise(3, size)).send().ok();
    }
    assert!(writer.finish().unwrap().missed.is_empty());
    assert!(rig.store.get("other").unwrap() == noise(3, 5 * MIB));
}

#[test]
fn while_another_process_keeps_the_lock_reads_go_on_and_writes_are_told_to_wait() {
    let rig = Rig::new();
    rig.put("bucket/a").body("x").send().ok();
    let lock = DirectoryNode::new(rig.node(1)).lock().unwrap();
    assert_eq!(rig.get("bucket/a").send().text(), "x");
    for size in SIZES {
        rig.put("bucket/b")
            .body(noise(3, size))
            .send()
            .fails(503, "SlowDown");
    }
    drop(lock);
    rig.put("bucket/b").send().ok();
}
