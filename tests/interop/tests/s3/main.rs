//! Bucket nodes against `s3s-fs`, in process, on loopback and with static credentials.

mod claims;
mod faults;
mod lease;
mod node_faults;
mod objects;
mod quirks;
mod repair;
mod requests;
mod trial;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lrrc::node::{Node, WriteHint, node_for_tests};
use lrrc::{NodeId, RepairOptions, Store, StoreOptions, VerifyOptions};
use lrrc_interop::server::Server;
use tempfile::TempDir;

const MIB: usize = 1 << 20;

/// A store whose node i is in `bucket-i`, or else in the directory `node-i`.
struct Vault {
    store: Store,
    server: Server,
    directory: TempDir,
}

impl Vault {
    /// `kinds` has a `b` for each bucket and a `d` for each directory.
    fn new(layout: &str, kinds: &str) -> Self {
        let (server, directory) = (Server::start(), tempfile::tempdir().unwrap());
        let locate = |(number, kind)| match kind {
            'b' => server.bucket(&format!("bucket-{number}")),
            _ => format!("{}/node-{number}", directory.path().display()),
        };
        let locations = Vec::from_iter((1..).zip(kinds.chars()).map(locate));
        let locations = Vec::from_iter(locations.iter().map(String::as_str));
        let layout = Some(layout.parse().unwrap());
        let store = options().create(directory.path(), layout, &locations);
        server.take_requests();
        Self {
            store: store.unwrap(),
            server,
            directory,
        }
    }

    /// Another handle, which shares as little with the first as another process would.
    fn open(&self, options: StoreOptions) -> Store {
        options.open(self.directory.path()).unwrap()
    }

    /// The node in a bucket, as another process with the shortest leases would have it.
    fn bare_node(&self, number: usize) -> Arc<dyn Node> {
        let location = self.server.location(&format!("bucket-{number}"));
        node_for_tests(&location, Duration::from_secs(5)).unwrap()
    }

    /// The files of objects in a bucket, in order.
    fn files(&self, number: usize) -> Vec<PathBuf> {
        let node = self.server.node_directory(&format!("bucket-{number}"));
        let fans = std::fs::read_dir(node.join("objects"))
            .into_iter()
            .flatten();
        let files = fans.flat_map(|fan| std::fs::read_dir(fan.unwrap().path()).unwrap());
        let mut files = Vec::from_iter(files.map(|file| file.unwrap().path()));
        files.sort();
        files
    }

    /// The names of the files in a bucket that make up its lock.
    fn lock_files(&self, number: usize) -> Vec<String> {
        let node = self.server.node_directory(&format!("bucket-{number}"));
        let files = std::fs::read_dir(node).unwrap().flatten();
        let names = files.map(|file| file.file_name().into_string().unwrap());
        names.filter(|name| name.starts_with("lrrc-lock")).collect()
    }

    fn shards(&self, number: usize) -> Vec<PathBuf> {
        let mut files = self.files(number);
        files.retain(|file| file.extension().unwrap() == "shard");
        files
    }

    /// The only shard in a bucket.
    fn shard(&self, number: usize) -> PathBuf {
        let [shard] = self.shards(number).try_into().unwrap();
        shard
    }

    #[track_caller]
    fn assert_healthy(&self) {
        let health = self.store.verify(&VerifyOptions::new()).unwrap();
        assert!(health.is_healthy(), "{health:#?}");
    }
}

/// One node in a bucket, with no store above it.
struct Bucket {
    node: Arc<dyn Node>,
    server: Server,
}

impl Bucket {
    const TIMEOUT: Duration = Duration::from_secs(20);

    fn new() -> Self {
        let server = Server::start();
        let node = node_for_tests(&server.bucket("bucket"), Self::TIMEOUT).unwrap();
        Self { node, server }
    }

    fn another_process(&self) -> Arc<dyn Node> {
        node_for_tests(&self.server.location("bucket"), Self::TIMEOUT).unwrap()
    }

    fn directory(&self) -> PathBuf {
        self.server.node_directory("bucket")
    }

    fn write(&self, name: &str, content: &[u8]) -> std::io::Result<()> {
        let writer = self.node.create(name, WriteHint::default())?;
        writer.write_at(0, content)?;
        writer.finish(content.len() as u64)
    }
}

fn options() -> StoreOptions {
    StoreOptions::new().sync(false)
}

/// Waits for a silent server and for a dead writer's lease as briefly as a busy machine allows.
fn impatient() -> StoreOptions {
    options().timeout(Duration::from_secs(5))
}

fn node(number: usize) -> NodeId {
    NodeId::new(number).unwrap()
}

fn rebuild(numbers: &[usize]) -> RepairOptions {
    RepairOptions::new().nodes(numbers.iter().map(|&number| node(number)))
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(120), "it never did");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// For a server that never stops failing, whose retries end with the time limit.
fn hasty() -> StoreOptions {
    options().timeout(Duration::from_secs(2))
}
