//! Both ends of a link in one process, with a disk and a wire that can be made to misbehave.

mod bad_input;
mod claims;
mod contract;
mod faults;
mod versions;

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use super::client::SshNode;
use super::connector::Connector;
use super::launch::Channel;
use super::link::Link;
use super::serve;
use crate::node::{MARKER, Node, WriteHint};

const PATIENT: Duration = Duration::from_secs(30);

/// A node whose far side is `far`, called with the input and output of each new connection.
struct Rig {
    node: SshNode,
    connector: Arc<Connector>,
    /// The far side's output of each connection so far.
    wires: Arc<Mutex<Vec<UnixStream>>>,
}

impl Rig {
    fn new(
        path: &Path,
        timeout: Duration,
        far: impl Fn(&UnixStream, &UnixStream) + Send + Sync + 'static,
    ) -> Self {
        let path = path.to_str().unwrap().to_owned();
        let far = Arc::new(far);
        let wires: Arc<Mutex<Vec<UnixStream>>> = Arc::default();
        let made = Arc::clone(&wires);
        let connector = Connector::new(timeout, move || {
            let (requests, input) = UnixStream::pair()?;
            let (answers, output) = UnixStream::pair()?;
            made.lock().unwrap().push(output.try_clone()?);
            let far = Arc::clone(&far);
            thread::spawn(move || {
                far(&input, &output);
                let _ = output.shutdown(Shutdown::Both);
            });
            let channel = Channel {
                requests,
                answers,
                process: None,
            };
            Link::open(channel, "far", timeout, &path, timeout)
        });
        Self {
            node: SshNode::new("ssh://far/n", "far", Arc::clone(&connector)),
            connector,
            wires,
        }
    }

    fn serving(path: &Path, root: Option<&Path>) -> Self {
        let root = root.map(Path::to_owned);
        Self::new(path, PATIENT, move |input, output| {
            let _ = serve(input, output, root.as_deref());
        })
    }

    fn connections(&self) -> usize {
        self.wires.lock().unwrap().len()
    }

    fn cut(&self) {
        let wires = self.wires.lock().unwrap();
        wires.last().unwrap().shutdown(Shutdown::Both).unwrap();
    }
}

/// A directory that holds a marker, without which a node makes no folders.
fn marked() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join(MARKER), "marker").unwrap();
    dir
}

fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|i| (i % 251 + i / 65_521) as u8).collect()
}

fn write(node: &dyn Node, name: &str, bytes: &[u8]) -> io::Result<()> {
    let writer = node.create(name, WriteHint::default())?;
    writer.write_at(0, bytes)?;
    writer.finish(bytes.len() as u64)
}

fn read(node: &dyn Node, name: &str) -> io::Result<Vec<u8>> {
    let file = node.open(name)?;
    let mut bytes = vec![0; file.size() as usize];
    file.read_at(0, &mut bytes).map(|()| bytes)
}

#[track_caller]
fn eventually<T>(mut attempt: impl FnMut() -> io::Result<T>) -> T {
    let started = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) => assert!(started.elapsed() < PATIENT, "{error}"),
        }
        thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
fn assert_fails<T>(result: io::Result<T>, kind: io::ErrorKind, words: &str) {
    let error = result.map(drop).expect_err("it should have failed");
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

/// A wire that carries 4 KiB in 10 ms.
struct Slow<T>(T);

impl<T: Read> Read for Slow<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        thread::sleep(Duration::from_millis(10));
        let most = buffer.len().min(4096);
        self.0.read(&mut buffer[..most])
    }
}

impl<T: Write> Write for Slow<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        thread::sleep(Duration::from_millis(10));
        self.0.write(&bytes[..bytes.len().min(4096)])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
