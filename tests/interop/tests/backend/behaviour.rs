//! What lrrc promises beyond the suite.

use std::io;
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};
use std::time::{Duration, UNIX_EPOCH};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use lrrc::backend::Backend;
use lrrc::node::{DirectoryNode, Node, NodeFile, NodeLock, NodeWriter, WriteHint};
use lrrc::{ObjectKind, PutOptions, Source, StoreOptions};
use lrrc_interop::server::Server;
use lrrc_interop::{noise, parquet};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{Attribute, Attributes, Error, ObjectStore, ObjectStoreExt, integration};
use tempfile::TempDir;

use crate::{backend, remove_nodes};

const MIB: usize = 1 << 20;

async fn names(backend: &Backend) -> Vec<String> {
    let names = backend.list(None).map_ok(|meta| meta.location.to_string());
    names.try_collect().await.unwrap()
}

fn shards_on_first_node(directory: &TempDir) -> usize {
    let fans = std::fs::read_dir(directory.path().join("node-1/objects"));
    let fans = fans.into_iter().flatten().flatten();
    let files = fans.flat_map(|fan| std::fs::read_dir(fan.path()).unwrap());
    let names = files.map(|file| file.unwrap().file_name());
    names
        .filter(|name| name.to_string_lossy().ends_with(".shard"))
        .count()
}

#[track_caller]
fn assert_unrecoverable(error: Error) {
    let Error::Generic { source, .. } = &error else {
        panic!("{error:?}");
    };
    let source = source.downcast_ref();
    assert!(matches!(source, Some(lrrc::Error::Unrecoverable { .. })));
}

#[tokio::test]
async fn a_parquet_file_reads_back_after_three_nodes_are_lost() {
    let (backend, directory) = backend();
    let rows = Vec::from_iter((0..60_000).map(|n| (n * n, format!("the square of {n:>20}"))));
    let path = "tables/squares.parquet".into();
    parquet::write(&backend, &path, &rows).await.unwrap();
    remove_nodes(&directory, &[1, 2, 3]);
    assert!(parquet::read(Arc::new(backend), &path).await.unwrap() == rows);
}

#[tokio::test]
async fn a_large_object_streams_in_bounded_chunks_of_one_version() {
    let (backend, _directory) = backend();
    let (path, content) = (Path::from("a"), noise(1, 20 * MIB));
    backend.put(&path, content.clone().into()).await.unwrap();
    let part = backend.get_range(&path, 5..9 * MIB as u64).await.unwrap();
    assert!(part == content[5..9 * MIB]);
    let stream = backend.get(&path).await.unwrap().into_stream();
    backend.put(&path, "replaced".into()).await.unwrap();
    let chunks: Vec<_> = stream.try_collect().await.unwrap();
    assert!(chunks.iter().all(|chunk| chunk.len() <= 8 * MIB));
    assert!(chunks.concat() == content);
}

#[tokio::test]
async fn ranges_may_overlap_be_empty_or_run_past_the_end() {
    let (backend, _directory) = backend();
    let path = Path::from("a");
    backend.put(&path, "0123456789".into()).await.unwrap();
    let read = backend.get_ranges(&path, &[8..20, 3..3, 0..4, 2..5]).await;
    assert_eq!(read.unwrap(), ["89", "", "0123", "234"]);
    assert!(backend.get_ranges(&path, &[0..1, 10..11]).await.is_err());
}

#[tokio::test]
async fn an_aborted_or_dropped_upload_leaves_nothing() {
    let (backend, directory) = backend();
    for abort in [true, false] {
        let mut upload = backend.put_multipart(&"a".into()).await.unwrap();
        upload.put_part(noise(2, 5 * MIB).into()).await.unwrap();
        assert_eq!(shards_on_first_node(&directory), 1);
        if abort {
            upload.abort().await.unwrap();
            assert_eq!(shards_on_first_node(&directory), 0);
            assert!(upload.put_part("late".into()).await.is_err());
            assert!(upload.complete().await.is_err());
        }
    }
    // Another process's write waits for the lock, which goes last.
    let other = StoreOptions::new().lock_wait(Duration::from_secs(60));
    other.open(directory.path()).unwrap().put("b", "x").unwrap();
    assert_eq!(shards_on_first_node(&directory), 1);
    assert_eq!(names(&backend).await, ["b"]);
}

#[tokio::test]
async fn a_part_that_is_never_awaited_still_takes_its_place() {
    let (backend, _directory) = backend();
    let mut upload = backend.put_multipart(&"a".into()).await.unwrap();
    drop(upload.put_part("one ".into()));
    upload.put_part("two ".into()).await.unwrap();
    drop(upload.put_part("three".into()));
    upload.complete().await.unwrap();
    assert_eq!(backend.store().get("a").unwrap(), b"one two three");
}

#[tokio::test]
async fn only_files_with_valid_paths_are_listed() {
    let (backend, _directory) = backend();
    let store = backend.store();
    for name in [
        &b"a/file"[..],
        b"/a",
        b"a/",
        b"a//b",
        b"a/../b",
        b"\xff",
        b"a\n",
    ] {
        store.put(name, "").unwrap();
    }
    for (name, kind) in [
        ("dir", ObjectKind::Directory),
        ("link", ObjectKind::Symlink),
    ] {
        let options = PutOptions::new().kind(kind);
        store.put_with(name, Source::Bytes(b""), &options).unwrap();
        let head = backend.head(&name.into()).await;
        assert!(matches!(head, Err(Error::NotFound { .. })));
    }
    assert_eq!(names(&backend).await, ["a/file"]);
}

#[tokio::test]
async fn pages_of_folders_neither_repeat_nor_skip() {
    let (backend, _directory) = backend();
    for name in ["a-b/1", "a.txt", "a/1", "a/2", "b", "c/d/1"] {
        backend.store().put(name, "").unwrap();
    }
    let mut options = PaginatedListOptions {
        delimiter: Some("/".into()),
        max_keys: Some(1),
        ..Default::default()
    };
    let mut entries = Vec::new();
    while entries.is_empty() || options.page_token.is_some() {
        let page = backend.list_paginated(None, options.clone()).await.unwrap();
        entries.extend(page.result.common_prefixes.iter().map(|p| format!("{p}/")));
        entries.extend(page.result.objects.iter().map(|o| o.location.to_string()));
        options.page_token = page.page_token;
    }
    assert_eq!(entries, ["a-b/", "a.txt", "a/", "b", "c/"]);
}

#[tokio::test]
async fn a_long_listing_streams_in_order_from_any_offset() {
    let (backend, _directory) = backend();
    let all = Vec::from_iter((0..2100).map(|number| format!("a/{number:04}")));
    let batch = backend.store().batch().unwrap();
    for name in &all {
        batch
            .put(name, Source::Bytes(b""), &PutOptions::new())
            .unwrap();
    }
    batch.finish().unwrap();
    assert_eq!(names(&backend).await, all);
    let rest = backend.list_with_offset(Some(&"a".into()), &"a/0099".into());
    let rest: Vec<_> = rest
        .map_ok(|meta| meta.location.to_string())
        .try_collect()
        .await
        .unwrap();
    assert_eq!(rest, all[100..]);
}

#[tokio::test]
async fn lost_data_is_an_error_and_never_looks_absent() {
    let (backend, directory) = backend();
    let path = Path::from("a");
    backend.put(&path, noise(3, MIB).into()).await.unwrap();
    remove_nodes(&directory, &[1, 2, 3, 4, 5]);
    let read = async { backend.get(&path).await?.bytes().await };
    assert_unrecoverable(read.await.unwrap_err());
    assert_unrecoverable(backend.head(&"other".into()).await.unwrap_err());
    assert_unrecoverable(backend.list(None).next().await.unwrap().unwrap_err());
    assert_unrecoverable(backend.list_with_delimiter(None).await.unwrap_err());
    assert!(backend.delete(&path).await.is_err());
}

#[tokio::test]
async fn a_bulk_delete_answers_for_each_path_in_order() {
    let (backend, directory) = backend();
    let paths = Vec::from_iter((0..40).map(|number| Path::from(format!("{}", number % 35))));
    for path in &paths[..30] {
        backend.put(path, "x".into()).await.unwrap();
    }
    let deleted = backend.delete_stream(stream::iter(paths.clone()).map(Ok).boxed());
    assert_eq!(deleted.try_collect::<Vec<_>>().await.unwrap(), paths);
    assert_eq!(shards_on_first_node(&directory), 0);
}

#[tokio::test]
async fn renaming_an_object_to_itself_keeps_it() {
    let (backend, _directory) = backend();
    let path = Path::from("a");
    backend.put(&path, "only copy".into()).await.unwrap();
    backend.rename(&path, &path).await.unwrap();
    let refused = backend.rename_if_not_exists(&path, &path).await;
    assert!(matches!(refused, Err(Error::AlreadyExists { .. })));
    assert_eq!(backend.store().get("a").unwrap(), b"only copy");
}

#[tokio::test]
async fn attributes_survive_a_copy_and_never_collide() {
    let (backend, _directory) = backend();
    let attributes = Attributes::from_iter([
        (Attribute::ContentType, "text/plain"),
        (Attribute::Metadata("http:content-type".into()), "mine"),
        (Attribute::Metadata("owner".into()), "me"),
    ]);
    let (from, to) = (Path::from("a"), Path::from("b"));
    let put = backend.put_opts(&from, "x".into(), attributes.clone().into());
    put.await.unwrap();
    backend.copy(&from, &to).await.unwrap();
    assert_eq!(backend.get(&to).await.unwrap().attributes, attributes);
    assert_eq!(backend.store().stat("b").unwrap().attributes["owner"], "me");
}

#[tokio::test]
async fn a_time_that_no_date_can_hold_is_clamped() {
    let (backend, _directory) = backend();
    let options = PutOptions::new().modified(UNIX_EPOCH + Duration::from_secs(1 << 60));
    let store = backend.store();
    store.put_with("a", Source::Bytes(b""), &options).unwrap();
    let meta = backend.head(&"a".into()).await.unwrap();
    assert!(meta.last_modified.timestamp() > 1 << 42);
}

#[test]
fn it_works_without_a_runtime() {
    let (backend, _directory) = backend();
    let path = Path::from("a");
    let put = backend.put(&path, "hello".into());
    put.now_or_never().unwrap().unwrap();
    let read = backend.get_range(&path, 1..3).now_or_never();
    assert_eq!(read.unwrap().unwrap(), "el");
}

#[tokio::test]
async fn it_works_on_bucket_nodes() {
    let (server, directory) = (Server::start(), tempfile::tempdir().unwrap());
    let [first, second] = ["bucket-1", "bucket-2"].map(|bucket| server.bucket(bucket));
    let layout = "rs:1+1".parse().ok();
    let store = StoreOptions::new().create(directory.path(), layout, &[&first, &second]);
    integration::rename_and_copy(&Backend::new(store.unwrap())).await;
}

/// A directory node that notes the threads that call it, or that give back its lock.
#[derive(Debug)]
struct Spy(DirectoryNode, Arc<Mutex<Vec<ThreadId>>>);

struct Note(Arc<Mutex<Vec<ThreadId>>>);

impl Drop for Note {
    fn drop(&mut self) {
        self.0.lock().unwrap().push(thread::current().id());
    }
}

impl Spy {
    fn node(&self) -> &DirectoryNode {
        drop(Note(Arc::clone(&self.1)));
        &self.0
    }
}

impl Node for Spy {
    fn location(&self) -> String {
        self.0.location()
    }
    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        self.node().list(prefix)
    }
    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        self.node().open(name)
    }
    fn lock(&self) -> io::Result<NodeLock> {
        Ok(Box::new((Note(Arc::clone(&self.1)), self.node().lock()?)))
    }
    fn create(&self, name: &str, hint: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        self.node().create(name, hint)
    }
    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>> {
        self.node().edit(name)
    }
    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.node().rename(from, to)
    }
    fn remove(&self, name: &str) -> io::Result<()> {
        self.node().remove(name)
    }
    fn sync(&self) -> io::Result<()> {
        self.node().sync()
    }
}

#[test]
fn no_node_is_touched_on_the_async_thread() {
    let (directory, threads) = (tempfile::tempdir().unwrap(), Arc::default());
    let spy = |name: &str| -> Arc<dyn Node> {
        let node = DirectoryNode::new(directory.path().join(name));
        Arc::new(Spy(node, Arc::clone(&threads)))
    };
    let options = StoreOptions::new().sync(false);
    let store = options.create_nodes("rs:1+1".parse().unwrap(), vec![spy("a"), spy("b")]);
    let backend = Backend::new(store.unwrap());
    threads.lock().unwrap().clear();

    let runtime = tokio::runtime::Builder::new_current_thread().build();
    runtime.unwrap().block_on(async {
        integration::put_get_delete_list(&backend).await;
        let mut upload = backend.put_multipart(&"a".into()).await.unwrap();
        upload.put_part(noise(4, 2 * MIB).into()).await.unwrap();
        drop(upload);
        backend.put(&"b".into(), "x".into()).await.unwrap();
    });
    let threads = threads.lock().unwrap();
    assert!(!threads.is_empty() && !threads.contains(&thread::current().id()));
}
