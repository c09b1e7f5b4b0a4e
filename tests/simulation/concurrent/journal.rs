//! What each operation did to each name or saw of it, and when.

use std::time::{Duration, SystemTime};

use lrrc::ObjectInfo;

use crate::simulator::dice::Dice;

/// The number of the put whose content a name has, or `None` if it is absent.
pub type Value = Option<usize>;
/// The end of an operation that is still running.
const OPEN: u64 = u64::MAX;

/// What an operation found of a name, or has to find to take effect.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Found {
    Anything,
    Exactly(Value),
    Present,
    /// The content of any put but this.
    OtherThan(usize),
}

impl Found {
    pub fn allows(self, value: Value) -> bool {
        match self {
            Self::Anything => true,
            Self::Exactly(found) => value == found,
            Self::Present => value.is_some(),
            Self::OtherThan(put) => value.is_some_and(|value| value != put),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    /// A write that is running, failed or was cut off, and may have taken effect.
    Undecided,
    /// The answer of a write, also of one that changed nothing.
    Acknowledged,
    Read,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub process: u64,
    pub name: usize,
    pub began: u64,
    pub ended: u64,
    pub found: Found,
    /// The value that it gives the name, if it changes it.
    pub leaves: Option<Value>,
    pub standing: Standing,
}

#[derive(Clone)]
struct Put {
    size: usize,
    /// The version that the store has reported for it.
    version: Option<String>,
}

#[derive(Clone, Default)]
pub struct Journal {
    clock: u64,
    pub entries: Vec<Entry>,
    puts: Vec<Put>,
    /// When a commit that had reached only one node, or no disk, may have been lost.
    pub losses: Vec<u64>,
    /// Whether a writer may have gone on without seeing another's commit.
    pub may_overlook_commits: bool,
}

impl Journal {
    /// A time later than any before.
    pub fn now(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    pub fn note_loss(&mut self) {
        let now = self.now();
        self.losses.push(now);
    }

    /// Gives a number to a put of `size` bytes.
    pub fn add_put(&mut self, size: usize) -> usize {
        let version = None;
        self.puts.push(Put { size, version });
        self.puts.len() - 1
    }

    /// It begins with the put's number.
    pub fn content(&self, put: usize) -> Vec<u8> {
        let mut content = Dice::new(put as u64).bytes(self.puts[put].size);
        content[0] = put as u8;
        content
    }

    /// The time that a put gives its object, by which its metadata is known.
    pub fn modified(put: usize) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(put as u64)
    }

    pub fn put_with_content(&self, content: &[u8]) -> usize {
        let put = content.first().map(|&put| usize::from(put));
        let put = put.filter(|&put| put < self.puts.len() && self.content(put) == content);
        put.expect("wrong bytes: no put had this content")
    }

    /// The put that `info` describes, which must have the same version every time.
    pub fn put_with_info(&mut self, info: &ObjectInfo) -> usize {
        let put = (0..self.puts.len()).find(|&put| Self::modified(put) == info.modified);
        let put = put.expect("no put had this metadata");
        assert_eq!(info.size, self.puts[put].size as u64, "a wrong size");
        let version = (self.puts[put].version).get_or_insert_with(|| info.version.clone());
        assert_eq!(*version, info.version, "put {put} has two versions");
        put
    }

    /// Returns the index of its entry.
    pub fn begin_write(&mut self, process: u64, name: usize, found: Found, value: Value) -> usize {
        let began = self.now();
        self.entries.push(Entry {
            process,
            name,
            began,
            ended: OPEN,
            found,
            leaves: Some(value),
            standing: Standing::Undecided,
        });
        self.entries.len() - 1
    }

    /// Adds a read that ends now, and returns the index of its entry.
    pub fn add_read(&mut self, process: u64, name: usize, began: u64, value: Value) -> usize {
        let ended = self.now();
        self.entries.push(Entry {
            process,
            name,
            began,
            ended,
            found: Found::Exactly(value),
            leaves: None,
            standing: Standing::Read,
        });
        self.entries.len() - 1
    }

    pub fn acknowledge(&mut self, entry: usize) -> &mut Entry {
        let now = self.now();
        let entry = &mut self.entries[entry];
        entry.ended = now;
        entry.standing = Standing::Acknowledged;
        entry
    }

    /// Ends the writes of `process` that have had no answer, and leaves them undecided.
    pub fn end_writes(&mut self, process: u64) {
        let now = self.now();
        for entry in &mut self.entries {
            if entry.process == process && entry.ended == OPEN {
                entry.ended = now;
            }
        }
    }

    pub fn was_written_since(&self, name: usize, time: u64) -> bool {
        let mut entries = self.entries.iter();
        entries.any(|entry| entry.name == name && entry.leaves.is_some() && entry.ended > time)
    }
}
