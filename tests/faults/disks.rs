//! Disks that fill up or fail, and files that change while they are read.

use std::fs::{self, File};
use std::io;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::time::SystemTime;

use lrrc::node::{DirectoryNode, Node, NodeFile, NodeLock, NodeWriter, WriteHint};
use lrrc::{Error, NodeState, RepairOptions, Store, StoreOptions};

use crate::common::{Site, bytes, files_below, image};

/// A directory that gives a system error once some more bytes have been written to it.
#[derive(Debug)]
struct Failing(DirectoryNode, Arc<AtomicI64>, i32);

struct FailingWriter(Box<dyn NodeWriter>, Arc<AtomicI64>, i32);

impl Node for Failing {
    fn location(&self) -> String {
        self.0.location()
    }
    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        self.0.list(prefix)
    }
    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        self.0.open(name)
    }
    fn lock(&self) -> io::Result<NodeLock> {
        self.0.lock()
    }
    fn create(&self, name: &str, hint: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        Ok(Box::new(FailingWriter(
            self.0.create(name, hint)?,
            self.1.clone(),
            self.2,
        )))
    }
    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>> {
        self.0.edit(name)
    }
    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }
    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }
    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

impl NodeWriter for FailingWriter {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        match self.1.fetch_sub(bytes.len() as i64, Relaxed) {
            ..=0 => Err(io::Error::from_raw_os_error(self.2)),
            _ => self.0.write_at(offset, bytes),
        }
    }
    fn finish(self: Box<Self>, size: u64) -> io::Result<()> {
        self.0.finish(size)
    }
}

/// The site's store, with its first `failing` nodes good for 100,000 more bytes.
fn with_failing(site: &Site, failing: usize, errno: i32) -> Store {
    let node = |number: usize| {
        let room = if number <= failing { 100_000 } else { i64::MAX };
        let directory = DirectoryNode::new(site.node(number));
        Arc::new(Failing(directory, Arc::new(room.into()), errno)) as Arc<dyn Node>
    };
    StoreOptions::new()
        .sync(false)
        .open_nodes((1..=6).map(node).collect())
        .unwrap()
}

#[test]
fn a_disk_that_fails_mid_write_is_named_and_earlier_data_stays() {
    let (old, new) = (bytes(1, 100_000), bytes(2, 3_000_000));
    Site::each_with(&old, |site| {
        let before = image(&site.path("vault"));
        for errno in [libc::ENOSPC, libc::EIO, libc::EACCES, libc::EROFS] {
            let cause = io::Error::from_raw_os_error(errno).to_string();
            let error = with_failing(&site, 2, errno).put("file", &new).unwrap_err();
            assert!(matches!(error, Error::NodesUnavailable { .. }));
            assert!(error.to_string().contains("node-2") && error.to_string().contains(&cause));
            assert!(image(&site.path("vault")) == before);
        }
        let written = with_failing(&site, 1, libc::ENOSPC)
            .put("file", &new)
            .unwrap();
        assert_eq!(
            (written.missed.len(), written.missed[0].state),
            (1, NodeState::Failed)
        );
        let report = with_failing(&site, 1, libc::ENOSPC)
            .repair(&RepairOptions::new())
            .unwrap();
        assert!(report.unfinished[0].to_string().contains("No space"));
        let left = files_below(&site.node(1).join("objects"));
        assert_eq!(left.len(), 1, "a commit, and no torn shard: {left:?}");
        site.assert_reads("file", &new);
        site.assert_heals();
    });
}

/// A handle that maps files, and calls `meddle` once, when its first piece is done.
fn meddled(site: &Site, meddle: impl Fn() + Send + Sync + 'static) -> Store {
    lrrc::allow_memory_maps().unwrap();
    let once = Once::new();
    site.store().with_progress(move |_| {
        once.call_once(&meddle);
        ControlFlow::Continue(())
    })
}

#[test]
fn a_source_that_shrinks_or_changes_is_an_error() {
    let changes: [fn(&File); 3] = [
        |file| file.set_len(1_500_000).unwrap(),
        |file| file.write_all_at(b"changed", 0).unwrap(),
        |file| {
            file.write_all_at(&vec![1; 13_000_000], 0).unwrap();
        },
    ];
    Site::each_with(b"old", |site| {
        for change in changes {
            let file = File::create(site.path("source")).unwrap();
            file.set_len(12_000_000).unwrap();
            file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
            let store = meddled(&site, move || change(&file));
            let outcome = store.put_file("file", site.path("source"));
            assert!(
                matches!(outcome, Err(Error::SourceChanged { .. })),
                "{outcome:?}"
            );
            assert!(store.get("file").unwrap() == b"old" && site.shards(1).len() == 1);
        }
    });
}

#[test]
fn a_source_that_only_grows_is_stored_as_it_was() {
    Site::each_with(b"old", |site| {
        let content = bytes(1, 12_000_000);
        fs::write(site.path("source"), &content).unwrap();
        let file = File::options()
            .write(true)
            .open(site.path("source"))
            .unwrap();
        let store = meddled(&site, move || file.set_len(13_000_000).unwrap());
        store.put_file("file", site.path("source")).unwrap();
        assert!(store.get("file").unwrap() == content);
    });
}

#[test]
fn a_shard_that_shrinks_while_it_is_read_is_an_erasure() {
    let content = bytes(3, 12_000_000);
    Site::each_with(&content, |site| {
        let shrink = |node: usize| {
            let shard = File::options()
                .write(true)
                .open(&site.shards(node)[0])
                .unwrap();
            meddled(&site, move || shard.set_len(10_000).unwrap())
        };
        let health = shrink(6).verify(&Default::default()).unwrap();
        assert_eq!(health.nodes[5].damaged, 1);
        site.assert_heals();

        fs::remove_dir_all(site.node(4)).unwrap();
        assert!(
            shrink(1)
                .repair(&RepairOptions::new().quick(true))
                .unwrap()
                .is_complete()
        );
        site.lose([1, 2]);
        site.assert_reads("file", &content);
    });
}
