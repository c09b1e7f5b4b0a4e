//! One link of a fixed rate, and nodes that are reached through it.
//!
//! A node behind the link is like an ssh host: it combines packets beside its disk, and only the
//! result travels. The link has no delay and no headers, and saves up no credit while it is idle.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use lrrc::node::{Node, NodeFile, NodeKind, NodeLock, NodeWriter, PacketRequest, WriteHint};

use crate::process;

/// How soon a transfer notices Ctrl-C.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Link {
    bytes_a_second: f64,
    /// When all that has been sent so far will have arrived.
    idle_from: Mutex<Instant>,
    carried: AtomicU64,
    first_request: OnceLock<Reading>,
}

/// A moment, and the bytes that had passed the link by then.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub time: Instant,
    pub carried: u64,
}

impl Link {
    pub fn new(bytes_a_second: f64) -> Arc<Self> {
        Arc::new(Self {
            bytes_a_second,
            idle_from: Mutex::new(Instant::now()),
            carried: AtomicU64::new(0),
            first_request: OnceLock::new(),
        })
    }

    pub fn now(&self) -> Reading {
        Reading {
            time: Instant::now(),
            carried: self.carried.load(Relaxed),
        }
    }

    /// When a helper was first asked for packets.
    pub fn first_request(&self) -> Option<Reading> {
        self.first_request.get().copied()
    }

    /// Returns once `bytes` have passed, behind all that were sent before them.
    fn carry(&self, bytes: usize) {
        self.carried.fetch_add(bytes as u64, Relaxed);
        let time = Duration::from_secs_f64(bytes as f64 / self.bytes_a_second);
        let arrival = {
            let mut idle_from = self
                .idle_from
                .lock()
                .unwrap_or_else(PoisonError::into_inner);
            *idle_from = Instant::now().max(*idle_from) + time;
            *idle_from
        };
        while let Some(left) = arrival.checked_duration_since(Instant::now())
            && process::interruption().is_none()
        {
            thread::sleep(left.min(LONGEST_SLEEP));
        }
    }
}

/// A node whose every answer passes through a link: packets, metadata and lists of files.
#[derive(Debug)]
pub struct Helper {
    pub node: Arc<dyn Node>,
    pub link: Arc<Link>,
}

impl Node for Helper {
    fn location(&self) -> String {
        self.node.location()
    }

    fn kind(&self) -> NodeKind {
        NodeKind::Host
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let names = self.node.list(prefix)?;
        self.link.carry(names.iter().map(String::len).sum());
        Ok(names)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        Ok(Box::new(HelperFile {
            file: self.node.open(name)?,
            link: Arc::clone(&self.link),
        }))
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
        self.node.sync()
    }

    fn allocate(&self, name: &str, size: u64) -> io::Result<()> {
        self.node.allocate(name, size)
    }
}

struct HelperFile {
    file: Box<dyn NodeFile>,
    link: Arc<Link>,
}

impl NodeFile for HelperFile {
    fn size(&self) -> u64 {
        self.file.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_at(offset, buffer)?;
        self.link.carry(buffer.len());
        Ok(())
    }

    fn combine(&self, request: &PacketRequest, output: &mut [u8]) -> io::Result<Vec<u64>> {
        self.link.first_request.get_or_init(|| self.link.now());
        let bad = self.file.combine(request, output)?;
        self.link.carry(output.len() + size_of_val(&bad[..]));
        Ok(bad)
    }

    fn check(&self, request: &PacketRequest) -> io::Result<Vec<u64>> {
        let bad = self.file.check(request)?;
        self.link.carry(size_of_val(&bad[..]));
        Ok(bad)
    }

    fn read_ahead(&self, ranges: &[Range<u64>]) {
        self.file.read_ahead(ranges);
    }
}
