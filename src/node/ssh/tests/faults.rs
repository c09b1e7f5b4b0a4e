//! Links that die, freeze or crawl, and disks that are slow or stuck.

use std::io::ErrorKind;

use super::*;
use crate::node::ssh::message::GREETING;
use crate::node::ssh::server::serve_node;
use crate::node::{DirectoryNode, NodeFile, NodeLock, NodeWriter};

const SHORT: Duration = Duration::from_millis(400);

/// A directory that calls `before` with each name it opens, and with "sync".
#[derive(Debug)]
pub struct Disk {
    node: DirectoryNode,
    before: fn(&str),
    names: Vec<String>,
}

impl Disk {
    pub fn new(path: &str, before: fn(&str)) -> Self {
        Self {
            node: DirectoryNode::new(path),
            before,
            names: Vec::new(),
        }
    }

    pub fn listing(self, names: Vec<String>) -> Self {
        Self { names, ..self }
    }

    fn rig(path: &Path, timeout: Duration, before: fn(&str)) -> Rig {
        Rig::new(path, timeout, move |input, output| {
            let _ = serve_node(input, output, |hello| Ok(Self::new(hello.path, before)));
        })
    }
}

impl Node for Disk {
    fn location(&self) -> String {
        self.node.location()
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let names = self.names.iter().filter(|name| name.starts_with(prefix));
        Ok(names.cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        (self.before)(name);
        self.node.open(name)
    }

    fn lock(&self) -> io::Result<NodeLock> {
        self.node.lock()
    }

    fn create(&self, name: &str, hint: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        self.node.create(name, hint)
    }

    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>> {
        self.node.edit(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.node.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.node.remove(name)
    }

    fn sync(&self) -> io::Result<()> {
        (self.before)("sync");
        Ok(())
    }
}

fn forever() {
    loop {
        thread::park();
    }
}

#[test]
fn after_a_reconnect_nothing_of_the_old_connection_works() {
    let dir = marked();
    let rig = Rig::serving(dir.path(), None);
    let node = &rig.node;
    let lock = node.lock().unwrap();
    write(node, "ab", &pattern(9000)).unwrap();
    let file = node.open("ab").unwrap();
    let writer = node.create("cd", WriteHint::default()).unwrap();
    rig.cut();
    let lost = |result| assert_fails(result, ErrorKind::ConnectionReset, "lost the connection");
    lost(node.sync());
    drop(eventually(|| DirectoryNode::new(dir.path()).lock()));

    assert_eq!(eventually(|| read(node, "ab")), pattern(9000));
    assert_eq!(rig.connections(), 2);
    lost(file.read_at(5000, &mut [0]));
    lost(writer.finish(0));
    lost(node.sync());
    lost(node.rename("ab", "ef"));
    lost(node.lock().map(drop));
    drop(lock);
    assert_fails(node.sync(), ErrorKind::Other, "not locked");
    let _lock = node.lock().unwrap();
    node.rename("ab", "ab-2").unwrap();
    node.sync().unwrap();
}

#[test]
fn a_cut_link_takes_its_unfinished_files_with_it_and_no_others() {
    let dir = marked();
    let rig = Rig::serving(dir.path(), None);
    let disk = DirectoryNode::new(dir.path());
    let _lock = rig.node.lock().unwrap();
    let _begun = rig.node.create("ab-begun", WriteHint::default()).unwrap();
    write(&rig.node, "ab-edited", b"old").unwrap();
    let _edited = rig.node.edit("ab-edited").unwrap();
    write(&rig.node, "ab-finished", b"new").unwrap();
    assert_eq!(disk.list("").unwrap().len(), 3);
    rig.cut();
    assert!(rig.node.sync().is_err());
    drop(eventually(|| disk.lock()));
    let mut left = disk.list("").unwrap();
    left.sort();
    assert_eq!(left, ["ab-edited", "ab-finished"]);
}

#[test]
fn a_silent_host_costs_one_timeout_and_is_tried_again_later() {
    let rig = Rig::new(Path::new("/n"), SHORT, |_, _| forever());
    thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| assert_fails(rig.node.list(""), ErrorKind::TimedOut, "cannot connect"));
        }
    });
    assert_fails(rig.node.lock(), ErrorKind::TimedOut, "cannot connect");
    assert_eq!(rig.connections(), 1);
    eventually(|| {
        rig.node
            .list("")
            .or_else(|e| (rig.connections() == 2).then(Vec::new).ok_or(e))
    });
}

/// Stops reading for good after this many bytes.
struct Freezing<'a>(io::Take<&'a UnixStream>);

impl Read for Freezing<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.0.limit() == 0 {
            forever();
        }
        self.0.read(buffer)
    }
}

#[test]
fn writing_to_a_peer_that_has_stopped_reading_times_out_in_spite_of_its_heartbeats() {
    let dir = marked();
    let rig = Rig::new(dir.path(), SHORT, |input, output| {
        let _ = serve(Freezing(input.take(100_000)), output, None);
    });
    let _lock = rig.node.lock().unwrap();
    let writer = rig.node.create("ab", WriteHint::default()).unwrap();
    let written = writer.write_at(0, &vec![0; 16 << 20]);
    assert_fails(written, ErrorKind::TimedOut, "silent");
    assert_fails(writer.finish(16 << 20), ErrorKind::TimedOut, "silent");
}

#[test]
fn a_slow_link_is_not_a_silent_one() {
    let dir = marked();
    let rig = Rig::new(dir.path(), SHORT, |input, output| {
        let _ = serve(Slow(input), Slow(output), None);
    });
    let _lock = rig.node.lock().unwrap();
    // One frame each way, which takes three time limits.
    write(&rig.node, "ab", &pattern(480 << 10)).unwrap();
    assert!(read(&rig.node, "ab").unwrap() == pattern(480 << 10));
}

#[test]
fn a_slow_sync_and_an_idle_link_do_not_time_out() {
    let dir = marked();
    let rig = Disk::rig(dir.path(), SHORT, |_| thread::sleep(3 * SHORT));
    let _lock = rig.node.lock().unwrap();
    rig.node.sync().unwrap();
    thread::sleep(3 * SHORT);
    rig.node.remove("ab").unwrap();
    assert_eq!(rig.connections(), 1);
}

#[test]
fn a_stuck_read_times_out_while_other_calls_keep_the_link_busy() {
    let dir = marked();
    let rig = Disk::rig(dir.path(), SHORT, |name| {
        if name == "ab" {
            forever()
        }
    });
    let _lock = rig.node.lock().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            while read(&rig.node, MARKER).is_ok() {
                thread::sleep(SHORT / 20)
            }
        });
        assert_fails(rig.node.open("ab"), ErrorKind::TimedOut, "disk");
    });
    eventually(|| DirectoryNode::new(dir.path()).lock());
}

#[test]
fn a_stuck_sync_times_out_in_the_end() {
    let dir = marked();
    let rig = Disk::rig(dir.path(), SHORT / 2, |_| forever());
    let _lock = rig.node.lock().unwrap();
    assert_fails(rig.node.sync(), ErrorKind::TimedOut, "disk");
}

#[test]
fn a_banner_is_skipped_and_another_version_is_named() {
    let dir = marked();
    let rig = Rig::new(dir.path(), PATIENT, |input, mut output| {
        output.write_all(b"Welcome!\n\xff no newline").unwrap();
        let _ = serve(input, output, None);
    });
    assert_eq!(read(&rig.node, MARKER).unwrap(), b"marker");

    let rig = Rig::new(dir.path(), PATIENT, |_, mut output| {
        writeln!(output, "{GREETING}4 5").unwrap();
    });
    assert_fails(
        rig.node.list(""),
        ErrorKind::ConnectionAborted,
        "protocol 5",
    );
}
