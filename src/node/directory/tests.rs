use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::thread::sleep;

use super::handle::Handle;
use super::syncs::Syncs;
use super::*;
use crate::node::{LOCK, MARKER};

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

fn with_timeout(root: &Path) -> DirectoryNode {
    DirectoryNode::with_timeout(root, Duration::from_secs(100))
}

/// A pipe takes every call but a sync, so only a real one can fail here.
#[test]
fn a_sync_reaches_the_file_and_its_failure_is_kept_until_the_next_lock() {
    for everything in [false, true] {
        let dir = tempfile::tempdir().unwrap();
        let syncs = Syncs::new(dir.path());
        let pipe = File::from(std::os::fd::OwnedFd::from(io::pipe().unwrap().1));
        let handle = Handle::new(pipe, &Watchdog::default());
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
    let size = 2 * chunks::CHUNK + 5001;
    let content = Vec::from_iter((0..size).map(|i| (i % 251) as u8));
    for node in [DirectoryNode::new(dir.path()), with_timeout(dir.path())] {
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
                system::flush_and_evict(&on_disk, 1 << 20, 0);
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
    let reader = with_timeout(dir.path());
    let writer = DirectoryNode::new(dir.path());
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
    let here = storage(dir.path());
    let absent = storage(&dir.path().join("a/b"));
    assert!(here.file_system.is_some() && here.free_bytes > Some(0));
    assert_eq!(here.file_system, absent.file_system);
    assert_ne!(here.file_system, storage(Path::new("/dev")).file_system);
}

fn made(root: &Path) -> DirectoryNode {
    let node = with_timeout(root);
    fill(&node, "ab-first", b"");
    node
}

fn refusal<T>(outcome: io::Result<T>) -> Option<ErrorKind> {
    outcome.err().map(|error| error.kind())
}

fn fail_next_sync(node: &DirectoryNode) {
    let pipe = File::from(std::os::fd::OwnedFd::from(io::pipe().unwrap().1));
    let handle = Handle::new(pipe, &Watchdog::default());
    let syncs = &node.files.syncs;
    syncs.written("pipe".into(), handle, false).unwrap();
}

#[test]
fn a_claim_excludes_only_its_own_name_and_leaves_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let node = made(dir.path());
    let other = with_timeout(dir.path());
    assert!(other.claims().unwrap().is_empty());
    for _ in 0..2 {
        let claim = node.claim("repair").unwrap();
        assert_eq!(other.claims().unwrap(), ["repair"]);
        assert_eq!(refusal(other.claim("repair")), Some(ErrorKind::WouldBlock));
        drop((other.claim("write-1").unwrap(), other.lock().unwrap()));
        write(&node, "cd-x", b"content");
        claim.sync().unwrap();
        drop(claim);
        assert_eq!(fs::read_dir(dir.path().join(CLAIMS)).unwrap().count(), 0);
        // Long enough for the empty folder to be remembered.
        sleep(Duration::from_millis(150));
        assert!(other.claims().unwrap().is_empty());
    }
    for name in ["", "../x", "a.b", &"a".repeat(61)] {
        assert_eq!(refusal(node.claim(name)), Some(ErrorKind::InvalidInput));
    }
}

#[test]
fn a_dead_claim_is_not_listed_and_the_next_claim_removes_it() {
    let dir = tempfile::tempdir().unwrap();
    let node = made(dir.path());
    drop(node.claim("first").unwrap());
    let dead = dir.path().join(CLAIMS).join("dead.claim");
    fs::write(&dead, b"").unwrap();
    assert!(node.claims().unwrap().is_empty() && dead.exists());
    let _claim = node.claim("next").unwrap();
    assert!(!dead.exists());
}

#[test]
fn a_claim_makes_no_node_and_follows_no_link() {
    let dir = tempfile::tempdir().unwrap();
    for root in [dir.path().to_owned(), dir.path().join("absent")] {
        let node = with_timeout(&root);
        assert_eq!(refusal(node.claim("repair")), Some(ErrorKind::NotFound));
        assert!(node.claims().unwrap().is_empty() && !node.is_locked().unwrap());
    }
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);

    let outside = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(outside.path(), dir.path().join(CLAIMS)).unwrap();
    assert!(made(dir.path()).claim("repair").is_err());
}

#[test]
fn a_claim_and_its_writes_take_the_modes_of_the_node() {
    let dir = tempfile::tempdir().unwrap();
    made(dir.path());
    for (path, mode) in [("objects", 0o770), (MARKER, 0o660)] {
        fs::set_permissions(dir.path().join(path), Permissions::from_mode(mode)).unwrap();
    }
    let node = with_timeout(dir.path());
    let _claim = node.claim("a").unwrap();
    write(&node, "cd-x", b"");
    let mode = |path: &str| dir.path().join(path).metadata().unwrap().mode() & 0o777;
    let modes = [CLAIMS, "lrrc-claims/a.claim", "objects/cd/cd-x"].map(mode);
    assert_eq!(modes, [0o770, 0o660, 0o660]);
}

#[test]
fn a_failed_sync_fails_those_who_were_writing_and_no_later_writer() {
    let dir = tempfile::tempdir().unwrap();
    let node = made(dir.path());
    let early = node.claim("early").unwrap();
    let lock = node.lock().unwrap();
    fail_next_sync(&node);
    early.sync().unwrap_err();

    let late = node.claim("late").unwrap();
    late.sync().unwrap();
    node.sync().unwrap_err();
    drop(lock);
    let lock = node.lock().unwrap();
    node.sync().unwrap();
    early.sync().unwrap_err();

    // A claim's files stay open when the lock goes.
    fail_next_sync(&node);
    drop(lock);
    late.sync().unwrap_err();
}

#[test]
fn probes_and_sweeps_never_refuse_or_hide_a_claim_or_the_lock() {
    let dir = tempfile::tempdir().unwrap();
    made(dir.path());
    std::thread::scope(|scope| {
        for name in ["a", "b", "c"] {
            let node = DirectoryNode::new(dir.path());
            scope.spawn(move || {
                for _ in 0..300 {
                    let _claim = node.claim(name).unwrap();
                    let lock = (name == "a").then(|| node.lock().unwrap());
                    assert!(node.claims().unwrap().iter().any(|held| held == name));
                    assert!(node.is_locked().unwrap() || lock.is_none());
                }
            });
        }
    });
}

#[test]
fn the_lock_outlasts_its_file_and_is_shared_with_release_0_2() {
    let dir = tempfile::tempdir().unwrap();
    let node = made(dir.path());
    let other = with_timeout(dir.path());
    let old_writer = File::open(dir.path().join(LOCK)).unwrap();
    old_writer.try_lock().unwrap();
    assert!(node.is_locked().unwrap());
    assert_eq!(refusal(node.lock()), Some(ErrorKind::WouldBlock));
    old_writer.unlock().unwrap();
    assert!(!node.is_locked().unwrap());

    let lock = node.lock().unwrap();
    old_writer.try_lock().unwrap_err();
    fs::remove_file(dir.path().join(LOCK)).unwrap();
    assert!(other.is_locked().unwrap());
    assert_eq!(refusal(other.lock()), Some(ErrorKind::WouldBlock));
    drop(lock);
    other.lock().unwrap();
}

/// Takes a write lease on a file, as a file server does, and ends when it is asked to give it up.
#[cfg(target_os = "linux")]
const LEASE_HOLDER: &str = r#"
    use Fcntl;
    open(my $file, "+<", $ARGV[0]) or die $!;
    my $set_lease = 1024;
    fcntl($file, $set_lease, F_WRLCK) or die $!;
    syswrite(STDOUT, "!");
    sleep 100;
"#;

#[cfg(target_os = "linux")]
#[test]
fn a_file_under_a_lease_is_waited_for() {
    use std::io::Read;
    use std::process::{Command, Stdio};

    let dir = tempfile::tempdir().unwrap();
    let node = made(dir.path());
    let calls: [fn(&DirectoryNode) -> io::Result<()>; 2] = [
        |node| node.open("ab-first").map(drop),
        |node| node.edit("ab-first").map(drop),
    ];
    for call in calls {
        let mut holder = Command::new("perl")
            .args(["-e", LEASE_HOLDER])
            .arg(node.path("ab-first").unwrap())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        holder.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        let outcome = call(&node);
        assert!(!holder.wait().unwrap().success(), "it was never asked");
        outcome.unwrap();
    }
}
