use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::thread::sleep;

use super::handle::Handle;
use super::syncs::Syncs;
use super::*;
use crate::node::MARKER;

fn write(node: &DirectoryNode, name: &str, content: &[u8]) {
    let writer = node.create(name, WriteHint::default()).unwrap();
    writer.write_at(0, content).unwrap();
    writer.finish(content.len() as u64).unwrap();
}

/// Makes `node`, with one file of an object.
fn fill(node: &DirectoryNode, name: &str, content: &[u8]) {
    let _lock = node.lock().unwrap();
    if node.open(MARKER).is_err() {
        write(node, MARKER, b"marker");
    }
    write(node, name, content);
}

fn watched(root: &Path) -> DirectoryNode {
    DirectoryNode::watched(root, Duration::from_secs(100))
}

/// A pipe takes every call but a sync, so only a real one can fail here.
#[test]
fn a_sync_reaches_the_file_and_its_failure_is_kept_until_the_next_lock() {
    for everything in [false, true] {
        let dir = tempfile::tempdir().unwrap();
        let syncs = Syncs::new(dir.path());
        let pipe = File::from(std::os::fd::OwnedFd::from(io::pipe().unwrap().1));
        let handle = Handle::new(pipe, &Watch::default());
        syncs.written("pipe".into(), handle, false).unwrap();
        syncs.sync(everything).unwrap_err();
        let again = syncs.sync(false).unwrap_err();
        assert!(again.to_string().contains("an earlier sync failed"));
        syncs.locked();
        syncs.sync(false).unwrap();
    }
}

#[test]
fn a_node_that_was_wiped_between_two_locks_syncs() {
    let dir = tempfile::tempdir().unwrap();
    let node = DirectoryNode::new(dir.path().join("node"));
    fill(&node, "ab-old", b"never synced");
    fs::remove_dir_all(dir.path().join("node")).unwrap();
    fill(&node, "cd-new", b"content");
    node.sync().unwrap();
}

#[test]
fn a_new_node_is_private_and_later_files_and_siblings_follow_its_modes() {
    let dir = tempfile::tempdir().unwrap();
    let mode = |path: &str| dir.path().join(path).metadata().unwrap().mode() & 0o777;
    let modes = |paths: [&str; 3]| paths.map(mode);
    let [first, second] = ["1", "2"].map(|name| DirectoryNode::new(dir.path().join(name)));
    fill(&first, "ab-x", b"");
    assert_eq!(
        modes(["1", "1/objects/ab", "1/objects/ab/ab-x"]),
        [0o700, 0o700, 0o600]
    );

    for (path, mode) in [("1", 0o775), ("1/objects", 0o770), ("1/lrrc-node", 0o660)] {
        fs::set_permissions(dir.path().join(path), Permissions::from_mode(mode)).unwrap();
    }
    fill(&first, "cd-x", b"");
    assert_eq!(
        modes(["1", "1/objects/cd", "1/objects/cd/cd-x"]),
        [0o775, 0o770, 0o660]
    );
    second.match_access(&dir.path().join("1"));
    fill(&second, "cd-x", b"");
    assert_eq!(
        modes(["2", "2/objects/cd", "2/objects/cd/cd-x"]),
        [0o775, 0o770, 0o660]
    );
}

#[test]
fn every_way_of_reading_gives_any_range() {
    let dir = tempfile::tempdir().unwrap();
    let size = 2 * direct::CHUNK + 5001;
    let content = Vec::from_iter((0..size).map(|i| (i % 251) as u8));
    for node in [DirectoryNode::new(dir.path()), watched(dir.path())] {
        fill(&node, "ab-x", &content);
        node.sync().unwrap();
        let on_disk = File::open(node.path("ab-x").unwrap()).unwrap();
        for file in [node.open("ab-x"), node.open_uncached("ab-x")] {
            let file = file.unwrap();
            for range in [
                0..1,
                4095..4097,
                8192..12_288,
                7..size,
                size - 3..size,
                9..9,
            ] {
                system::release(&on_disk, 1 << 20, 0);
                let mut found = vec![0; range.len()];
                file.read_at(range.start as u64, &mut found).unwrap();
                assert!(found == content[range]);
            }
            let past_the_end = file.read_at(size as u64 - 1, &mut [0; 2]);
            assert_eq!(past_the_end.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        }
    }
}

#[test]
fn a_kept_listing_never_hides_another_writers_change() {
    let dir = tempfile::tempdir().unwrap();
    let (reader, writer) = (watched(dir.path()), DirectoryNode::new(dir.path()));
    fill(&writer, "00-0", b"");
    reader.open(MARKER).unwrap();
    for count in 1..40 {
        // Now and then long enough for the listing to be kept.
        if count % 20 == 1 {
            sleep(Duration::from_millis(150));
        }
        for _ in 0..2 {
            assert_eq!(reader.list("00-").unwrap().len(), count);
        }
        assert_eq!(reader.list("00-0").unwrap(), ["00-0"]);
        assert_eq!(reader.list("00-").unwrap().len(), count);
        fill(&writer, &format!("00-{count}"), b"");
    }
}

#[test]
fn directories_side_by_side_share_a_file_system_even_before_they_are_made() {
    let dir = tempfile::tempdir().unwrap();
    let storage = |path: &Path| DirectoryNode::new(path).storage().unwrap();
    let (here, absent) = (storage(dir.path()), storage(&dir.path().join("a/b")));
    assert!(here.file_system.is_some() && here.free_bytes > Some(0));
    assert_eq!(here.file_system, absent.file_system);
    assert_ne!(here.file_system, storage(Path::new("/dev")).file_system);
}
