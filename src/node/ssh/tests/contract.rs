//! What the store expects of any node.

use std::fs;
use std::io::ErrorKind;

use super::*;
use crate::node::DirectoryNode;
use crate::node::ssh::frame::{self, Header};
use crate::node::ssh::message::{Request, answer, decode_error, encode_error, greeting};
use crate::node::ssh::server::{MAX_HANDLES, serve_node};

#[test]
fn files_of_every_size_come_back_over_one_connection() {
    let dir = marked();
    let rig = Rig::serving(dir.path(), None);
    assert_eq!(rig.connections(), 0);
    let _lock = rig.node.lock().unwrap();
    thread::scope(|scope| {
        for size in [0, 1, 4095, 4096, 4097, 65_536, 2 << 20, (5 << 20) + 1] {
            let node = &rig.node;
            scope.spawn(move || {
                let name = format!("ab-{size}");
                let bytes = pattern(size);
                write(node, &format!("{name}.draft"), &bytes).unwrap();
                node.rename(&format!("{name}.draft"), &name).unwrap();
                node.sync().unwrap();
                assert!(read(node, &name).unwrap() == bytes, "{size}");
                let past_the_end = node.open(&name).unwrap().read_at(size as u64, &mut [0]);
                assert_fails(past_the_end, ErrorKind::UnexpectedEof, "");
            });
        }
    });
    assert_eq!(rig.node.list("a").unwrap().len(), 8);
    assert_eq!(rig.node.list("ab-409").unwrap().len(), 3);
    assert_eq!(rig.connections(), 1);
}

#[test]
fn an_open_file_outlives_its_name_and_an_absent_one_is_not_found() {
    let dir = marked();
    let Rig { node, .. } = &Rig::serving(dir.path(), None);
    let _lock = node.lock().unwrap();
    write(node, "ab", &pattern(9000)).unwrap();
    let editor = node.edit("ab").unwrap();
    editor.write_at(8000, b"new").unwrap();
    editor.finish(9000).unwrap();
    let file = node.open("ab").unwrap();
    node.remove("ab").unwrap();
    let mut bytes = [0; 3];
    file.read_at(8000, &mut bytes).unwrap();
    assert_eq!(&bytes, b"new");
    assert_fails(node.open("ab"), ErrorKind::NotFound, "");
}

#[test]
fn a_failed_writer_says_so_while_writing_and_again_at_the_finish() {
    let dir = marked();
    let Rig { node, .. } = &Rig::serving(dir.path(), None);
    let _lock = node.lock().unwrap();
    assert_fails(node.edit("ab").unwrap().finish(0), ErrorKind::NotFound, "");

    let writer = node.create("ab", WriteHint::default()).unwrap();
    writer.write_at(u64::MAX - 1, b"too far").unwrap();
    // Changes are made in order, so the failure has arrived by the time this is answered.
    node.remove("cd").unwrap();
    assert_fails(writer.write_at(0, b"x"), ErrorKind::InvalidInput, "");
    assert_fails(writer.finish(1), ErrorKind::InvalidInput, "");
}

#[test]
fn the_lock_keeps_out_every_other_writer_until_it_is_dropped() {
    let dir = marked();
    let rig = Rig::serving(dir.path(), None);
    let sharing = SshNode::new("ssh://far/n", "far", Arc::clone(&rig.connector));
    let local = DirectoryNode::new(dir.path());
    let lock = rig.node.lock().unwrap();
    assert_fails(local.lock(), ErrorKind::WouldBlock, "");
    assert_fails(sharing.lock(), ErrorKind::WouldBlock, "");
    assert_fails(sharing.remove("ab"), ErrorKind::Other, "not locked");
    drop(lock);
    let _lock = eventually(|| local.lock());
    assert_fails(rig.node.lock(), ErrorKind::WouldBlock, "");
}

#[test]
fn handles_are_limited_and_given_back_when_dropped() {
    let dir = marked();
    rustix::process::setrlimit(rustix::process::Resource::Nofile, {
        let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
        limit.current = limit.current.map(|now| now.max(2 * MAX_HANDLES as u64));
        limit
    })
    .unwrap();
    let Rig { node, .. } = &Rig::serving(dir.path(), None);
    let _lock = node.lock().unwrap();
    write(node, "ab", &pattern(5000)).unwrap();
    let files = Vec::from_iter((0..MAX_HANDLES).map(|_| node.open("ab").unwrap()));
    assert_fails(node.open("ab"), ErrorKind::Other, "limit");
    drop(files);
    node.open("ab").unwrap();

    let writers = Vec::from_iter((1..MAX_HANDLES).map(|_| node.edit("ab").unwrap()));
    assert_fails(write(node, "cd", b"x"), ErrorKind::Other, "limit");
    drop(writers);
    write(node, "cd", b"x").unwrap();
}

#[test]
fn removals_are_sent_without_waiting_for_each_other() {
    const COUNT: usize = 2000;
    // This far side answers none until it has them all.
    let rig = Rig::new(Path::new("/n"), PATIENT, |input, mut output| {
        output.write_all(greeting().as_bytes()).unwrap();
        let mut input = io::BufReader::new(input);
        let mut waiting = Vec::new();
        while let Ok(Some(header)) = Header::read(&mut input) {
            let mut body = vec![0; header.length];
            header.read_body(&mut input, &mut body).unwrap();
            let done = frame::encode(answer::DONE, header.id, &[]);
            match Request::decode(header.kind, &body).unwrap() {
                Request::Lock => output.write_all(&done).unwrap(),
                Request::Remove(_) => waiting.push(done),
                _ => {}
            }
            if waiting.len() == COUNT {
                output
                    .write_all(&std::mem::take(&mut waiting).concat())
                    .unwrap();
            }
        }
    });
    let _lock = rig.node.lock().unwrap();
    let names = Vec::from_iter((0..COUNT).map(|index| format!("ab-{index}")));
    rig.node.remove_all(&names).unwrap();
}

#[test]
fn a_failure_among_many_removals_is_reported() {
    let dir = marked();
    let Rig { node, .. } = &Rig::serving(dir.path(), None);
    let _lock = node.lock().unwrap();
    write(node, "ab-1", b"x").unwrap();
    fs::create_dir(dir.path().join("objects/ab/ab-2")).unwrap();
    let names = ["ab-0", "ab-1", "ab-2", "ab-3"].map(String::from);
    assert!(node.remove_all(&names).is_err());
    assert_fails(node.open("ab-1"), ErrorKind::NotFound, "");
}

#[test]
fn the_cause_of_a_failure_crosses_the_link() {
    use rustix::io::Errno;
    let across = |errno: Errno| decode_error(&encode_error(&errno.into()));
    for (errno, kind) in [
        (Errno::NOSPC, ErrorKind::StorageFull),
        (Errno::DQUOT, ErrorKind::QuotaExceeded),
        (Errno::ACCESS, ErrorKind::PermissionDenied),
        (Errno::NOSYS, ErrorKind::Unsupported),
        (Errno::PERM, ErrorKind::PermissionDenied),
    ] {
        assert_eq!(across(errno).kind(), kind);
    }
    for errno in [Errno::MFILE, Errno::NFILE] {
        assert_eq!(Errno::from_io_error(&across(errno)), Some(Errno::MFILE));
    }
}

#[test]
fn a_listing_far_larger_than_a_frame_arrives_whole() {
    let names = || (0..100_000).map(|i| format!("ab{i:098}"));
    let rig = Rig::new(Path::new("/n"), PATIENT, move |input, output| {
        let disk = faults::Disk::new("/n", |_| ()).listing(names().collect());
        let _ = serve_node(input, output, |_| Ok(disk));
    });
    assert!(rig.node.list("").unwrap().into_iter().eq(names()));
}

#[test]
fn links_in_the_node_lead_nowhere() {
    let dir = marked();
    let outside = marked();
    let link = |to: &str, at: &str| {
        std::os::unix::fs::symlink(outside.path().join(to), dir.path().join(at)).unwrap();
    };
    fs::create_dir(outside.path().join("ab")).unwrap();
    let secret = outside.path().join("ab/ab-secret");
    fs::write(&secret, "secret").unwrap();
    let Rig { node, .. } = &Rig::serving(dir.path(), None);
    let _lock = node.lock().unwrap();
    let all_are_refused = || {
        let results = [
            node.list("").map(drop),
            node.list("ab-s").map(drop),
            node.open("ab-secret").map(drop),
            node.open_uncached("ab-secret").map(drop),
            write(node, "ab-new", b"x"),
            node.edit("ab-secret").and_then(|writer| writer.finish(0)),
            node.rename("ab-secret", "lrrc-stolen"),
            node.rename(MARKER, "ab-secret"),
            node.remove("ab-secret"),
        ];
        for result in results {
            assert_fails(result, ErrorKind::PermissionDenied, "symbolic link");
        }
    };
    link("", "objects");
    all_are_refused();
    fs::remove_file(dir.path().join("objects")).unwrap();
    fs::create_dir(dir.path().join("objects")).unwrap();
    link("ab", "objects/ab");
    all_are_refused();

    link("ab/ab-secret", "lrrc-link");
    assert!(node.open("lrrc-link").is_err());
    assert!(node.edit("lrrc-link").unwrap().finish(0).is_err());
    write(node, "lrrc-link", b"replaces the link").unwrap();
    assert_eq!(fs::read(&secret).unwrap(), b"secret");
    assert_eq!(fs::read_dir(outside.path().join("ab")).unwrap().count(), 1);
}

#[test]
fn the_root_holds_once_links_are_resolved() {
    let dir = tempfile::tempdir().unwrap();
    let at = |path: &str| dir.path().join(path);
    let link = |to: &str, from: &str| std::os::unix::fs::symlink(at(to), at(from)).unwrap();
    for folder in ["root/real", "root-2", "outside"] {
        fs::create_dir_all(at(folder)).unwrap();
    }
    link("outside", "root/out");
    link("outside/absent", "root/dangling");
    link("root/real", "root/in");
    link("root", "alias");
    let rig = |path: &str| Rig::serving(&at(path), Some(&at("alias")));
    let outside =
        "outside,root-2/n,root/../outside,root/new/../../outside,root/out/n,root/dangling";
    for path in outside.split(',') {
        assert_fails(rig(path).node.lock(), ErrorKind::PermissionDenied, "--root");
    }
    for path in ["root", "root/new/deep", "alias/n"] {
        rig(path).node.lock().unwrap();
    }
    let open = rig("root/in/n");
    open.node.lock().unwrap();
    fs::remove_file(at("root/in")).unwrap();
    link("outside", "root/in");
    assert_fails(open.node.lock(), ErrorKind::PermissionDenied, "--root");
    assert_eq!(fs::read_dir(at("outside")).unwrap().count(), 0);
}
