//! A gateway on six directories, with a bucket named `bucket`.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use lrrc::gateway::{Gateway, Serving};
use lrrc::{Store, StoreOptions};
use s3s::crypto::{Checksum, Md5};
use tempfile::TempDir;

use crate::client::{ACCESS_KEY, Request, SECRET_KEY};

pub const MIB: usize = 1 << 20;
/// A body that is received whole, and one that is streamed.
pub const SIZES: [usize; 2] = [1000, MIB + 1];

pub struct Rig {
    pub serving: Option<Serving>,
    pub address: SocketAddr,
    /// A handle of its own, as another process would have.
    pub store: Store,
    log: Arc<Mutex<String>>,
    pub directory: TempDir,
}

impl Rig {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let options = StoreOptions::new()
            .sync(false)
            .lock_wait(Duration::from_secs(60));
        let mut rig = Self {
            serving: None,
            address: ([127, 0, 0, 1], 0).into(),
            store: options.open_or_create(directory.path(), None).unwrap(),
            log: Arc::default(),
            directory,
        };
        rig.restart(|gateway| gateway);
        rig.put("bucket").send().ok();
        rig
    }

    pub fn restart(&mut self, configure: impl FnOnce(Gateway) -> Gateway) {
        self.serving = None;
        let options = StoreOptions::new()
            .sync(false)
            .lock_wait(Duration::from_secs(1));
        let store = options.open(self.directory.path()).unwrap();
        let log = Arc::clone(&self.log);
        let gateway = Gateway::new(store, ACCESS_KEY, SECRET_KEY).unwrap();
        let gateway = gateway.log(move |line| *log.lock().unwrap() += &format!("{line}\n"));
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        self.address = listener.local_addr().unwrap();
        self.serving = Some(configure(gateway).start(listener).unwrap());
    }

    pub fn request(&self, method: &'static str, path: &str) -> Request {
        Request::new(self.address, method, path)
    }

    pub fn get(&self, path: &str) -> Request {
        self.request("GET", path)
    }

    pub fn put(&self, path: &str) -> Request {
        self.request("PUT", path)
    }

    pub fn copy(&self, from: &str, to: &str) -> Request {
        self.put(to)
            .header("x-amz-copy-source", urlencoding::encode(from))
    }

    /// A batch delete of these `<Object>` elements' contents.
    pub fn delete_many(&self, objects: &[impl AsRef<str>]) -> Request {
        let element = |object: &_| format!("<Object>{}</Object>", AsRef::<str>::as_ref(object));
        let xml = format!(
            "<Delete>{}</Delete>",
            String::from_iter(objects.iter().map(element))
        );
        self.request("POST", "bucket").query("delete", "").body(xml)
    }

    pub fn begin_upload(&self, path: &str) -> Request {
        self.request("POST", path).query("uploads", "")
    }

    pub fn part(&self, path: &str, id: &str, number: usize) -> Request {
        self.put(path)
            .query("uploadId", id)
            .query("partNumber", number)
    }

    pub fn complete(&self, path: &str, id: &str, parts: &[(usize, &str)]) -> Request {
        let element = |(number, e_tag): &(usize, &str)| {
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{e_tag}</ETag></Part>")
        };
        let parts = String::from_iter(parts.iter().map(element));
        let xml = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        self.request("POST", path).query("uploadId", id).body(xml)
    }

    /// Every name in the store.
    pub fn names(&self) -> Vec<String> {
        let objects = self.store.list("").unwrap().objects;
        objects
            .iter()
            .map(|info| info.name.to_str().unwrap().to_owned())
            .collect()
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    pub fn node(&self, number: usize) -> PathBuf {
        self.directory.path().join(format!("node-{number}"))
    }

    /// The files of over half a MiB on a node, which can only be shards.
    pub fn large_files(&self, node: usize) -> Vec<PathBuf> {
        let entries = |path: PathBuf| path.read_dir().unwrap().map(|entry| entry.unwrap().path());
        let is_large = |path: &PathBuf| {
            path.metadata()
                .is_ok_and(|file| file.len() > MIB as u64 / 2)
        };
        let files = entries(self.node(node).join("objects")).flat_map(entries);
        let mut files = Vec::from_iter(files.filter(is_large));
        files.sort();
        files
    }
}

/// As a header has it.
pub fn e_tag(content: impl AsRef<[u8]>) -> String {
    format!("\"{}\"", hex::encode(Md5::checksum(content.as_ref())))
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    base64_simd::STANDARD.encode_to_string(bytes)
}
