//! The open shards of one version of an object.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::catalog::History;
use super::roster::{Member, Roster};
use super::{Error, Result, Store};
use crate::code::{CodingMatrix, NodeId, rank};
use crate::node::{Node, NodeFile, NodeKind, PacketRequest, is_lost_link};
use crate::shard::{FileName, Geometry, Header, Manifest, ParseError, Role, Seal, Version};
use crate::sync::Unpoisoned;

/// Nearly every metadata block fits in a first read of this size.
const FIRST_READ: u64 = 4096;
/// How often a reader starts over because a writer took files away under it.
const RETRIES: usize = 100;

/// Bytes moved by an operation.
#[derive(Default)]
pub(super) struct Traffic {
    /// From the nodes' storage, metadata included.
    pub read: AtomicU64,
    /// Packets passed on by each node.
    pub sent: Mutex<BTreeMap<NodeId, u64>>,
}

impl Traffic {
    /// Counts a combination of `output` bytes, made from `stored` bytes.
    pub fn add(&self, shard: &Shard, stored: u64, output: u64) {
        self.read.fetch_add(stored, Relaxed);
        // A bucket cannot combine, so all that is read from it travels.
        let sent = match shard.kind {
            NodeKind::Bucket => stored,
            _ => output,
        };
        *self.sent.unpoisoned().entry(shard.node).or_default() += sent;
    }
}

pub(super) struct Shard {
    pub node: NodeId,
    pub kind: NodeKind,
    pub file: Box<dyn NodeFile>,
    pub matrix: CodingMatrix,
    pub seal: Seal,
    /// Whether the first copy of the metadata and the file's size are right.
    pub looks_whole: bool,
    /// Set once the file as a whole has stopped answering.
    pub failed: AtomicBool,
    pub bad_packets: AtomicU64,
}

impl Shard {
    pub fn new(
        manifest: &Manifest,
        node: NodeId,
        kind: NodeKind,
        file: Box<dyn NodeFile>,
        matrix: CodingMatrix,
    ) -> Self {
        Self {
            node,
            kind,
            file,
            seal: manifest.seal(node, &matrix),
            matrix,
            looks_whole: true,
            failed: AtomicBool::new(false),
            bad_packets: AtomicU64::new(0),
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }

    /// Takes note of what a request to this shard returned. `None` if the whole file failed.
    pub fn note(&self, outcome: io::Result<Vec<u64>>) -> Option<Vec<u64>> {
        let bad = outcome.map_err(|_| self.failed.store(true, Relaxed)).ok()?;
        self.bad_packets.fetch_add(bad.len() as u64, Relaxed);
        Some(bad)
    }
}

pub(super) struct ShardSet {
    pub manifest: Manifest,
    pub geometry: Geometry,
    /// Nearest first.
    pub shards: Vec<Shard>,
    pub traffic: Arc<Traffic>,
}

impl ShardSet {
    pub fn on(&self, node: NodeId) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.node == node)
    }

    pub fn request(&self, shard: &Shard, stripes: Range<u64>, b: &[u8]) -> PacketRequest {
        PacketRequest::new(self.geometry, shard.seal, stripes, b)
    }

    /// The coding vectors of the shards that still answer.
    pub fn vectors(&self) -> Vec<&[u8]> {
        let live = self.shards.iter().filter(|shard| !shard.has_failed());
        live.flat_map(|shard| shard.matrix.columns()).collect()
    }

    pub fn can_decode(&self) -> bool {
        rank(&self.vectors()) == self.geometry.file_packets()
    }

    /// No file is long enough to hold a stripe from here on. Loops stop here, so that their time
    /// is bounded by real bytes and not by a length that a header claims.
    pub fn stored_stripes(&self) -> u64 {
        let longest = self.shards.iter().map(|shard| shard.file.size()).max();
        self.geometry.stripes_begun_in(longest.unwrap_or(0))
    }
}

pub(super) struct HeaderRead {
    pub header: Result<Header, ParseError>,
    pub from_head: bool,
    pub bytes_read: u64,
}

/// Reads a shard's metadata from its start or, failing that, from its end.
pub(super) fn read_header(file: &dyn NodeFile) -> HeaderRead {
    let mut bytes_read = 0;
    let mut read = |range: Range<u64>| {
        let mut bytes = vec![0; (range.end.min(file.size()) - range.start) as usize];
        bytes_read += bytes.len() as u64;
        file.read_at(range.start, &mut bytes).ok().map(|()| bytes)
    };
    let head = read(0..FIRST_READ).and_then(|start| match Header::claimed_size(&start)? {
        size if size <= start.len() => Some(start),
        size => read(0..size as u64),
    });
    let mut header = Header::parse(&head.unwrap_or_default());
    let from_head = header != Err(ParseError::Damaged);
    if !from_head {
        let longest = (Geometry::MAX_METADATA + Geometry::FOOTER) as u64;
        let end = read(file.size().saturating_sub(longest)..file.size()).unwrap_or_default();
        let block = end.split_last_chunk().and_then(|(rest, size)| {
            rest.get(rest.len().checked_sub(u32::from_le_bytes(*size) as usize)?..)
        });
        header = Header::parse(block.unwrap_or_default());
    }
    HeaderRead {
        header,
        from_head,
        bytes_read,
    }
}

/// One node's file of a version, with its header if that is intact and in its right place.
pub(super) struct Opened {
    kind: NodeKind,
    file: Box<dyn NodeFile>,
    pub header: Option<Header>,
    from_head: bool,
}

/// An object as it was found.
pub(super) struct Located {
    pub history: History,
    /// The live version, if there is one.
    pub version: Option<Version>,
    /// Its shards, if any of them still has its metadata.
    pub set: Option<ShardSet>,
}

impl Store {
    /// Opens the live version in `history`, and looks again if a writer got in between.
    pub(super) fn locate(
        &self,
        roster: &Roster,
        mut history: History,
        traffic: &Arc<Traffic>,
    ) -> Result<Located> {
        let mut retries = 0..RETRIES;
        loop {
            let version = history.live(roster);
            let open = |version| self.open_version(roster, &history, version, traffic);
            let set = version.map(open).transpose()?.flatten();
            let settled = version.is_none_or(|version| {
                let listed = |m: &&Member| history.shard_role(m.id, version).is_some();
                let listed = roster.readable().filter(listed).count();
                set.as_ref().is_some_and(|set| {
                    set.shards.len() == listed && (listed >= roster.layout.k() || set.can_decode())
                })
            });
            if !settled && retries.next().is_some() {
                let again = self.history(roster, history.key);
                if again != history {
                    history = again;
                    continue;
                }
            }
            return Ok(Located {
                history,
                version,
                set,
            });
        }
    }

    pub(super) fn open_version(
        &self,
        roster: &Roster,
        history: &History,
        version: Version,
        traffic: &Arc<Traffic>,
    ) -> Result<Option<ShardSet>> {
        let opened = self.shared.workers.ask(roster.readable(), |member| {
            let opened = self.open_shard(member, history, version, traffic)?;
            Ok(opened.map(|opened| (member.id, opened)))
        });
        let opened = opened.into_iter().filter_map(Result::transpose);
        let opened: Vec<(NodeId, Opened)> = opened.collect::<Result<_>>()?;
        let Some(first) = opened.iter().find_map(|(_, o)| o.header.clone()) else {
            return Ok(None);
        };
        let (manifest, geometry) = (first.manifest, first.geometry);
        let shard = |(node, opened): (NodeId, Opened)| {
            let header = opened.header.filter(|header| header.manifest == manifest);
            let looks_whole = header.is_some()
                && opened.from_head
                && opened.file.size() == geometry.shard_bytes();
            // A shard without metadata most likely has its node's present Q. The guess is safe:
            // Q is part of the seal, so under a wrong one no packet passes.
            let matrix = header.map_or_else(|| roster.code().matrix(node).clone(), |h| h.matrix);
            Shard {
                looks_whole,
                ..Shard::new(&manifest, node, opened.kind, opened.file, matrix)
            }
        };
        let mut shards: Vec<Shard> = opened.into_iter().map(shard).collect();
        shards.sort_by_key(|shard| roster.member(shard.node).distance());
        Ok(Some(ShardSet {
            manifest,
            geometry,
            shards,
            traffic: Arc::clone(traffic),
        }))
    }

    /// `None` if the node has no such file, or cannot open it.
    pub(super) fn open_shard(
        &self,
        member: &Member,
        history: &History,
        version: Version,
        traffic: &Traffic,
    ) -> Result<Option<Opened>> {
        let role = history.shard_role(member.id, version);
        let Some((node, role)) = member.readable().zip(role) else {
            return Ok(None);
        };
        let file = match open_file(node, history.file(version, role)) {
            Ok(file) => file,
            Err(error) => {
                if is_out_of_reach(node, &error) {
                    member.fail_read(error);
                }
                return Ok(None);
            }
        };
        let read = read_header(&*file);
        traffic.read.fetch_add(read.bytes_read, Relaxed);
        if let Err(ParseError::Newer(format)) = read.header {
            let location = format!("a shard on {}", node.location());
            return Err(Error::NewerFormat { location, format });
        }
        let belongs = |Header { manifest, node, .. }: &Header| {
            (manifest.store, manifest.layout) == (self.shared.id, self.layout())
                && (manifest.key(), manifest.version, *node) == (history.key, version, member.id)
        };
        Ok(Some(Opened {
            kind: node.kind(),
            file,
            header: read.header.ok().filter(belongs),
            from_head: read.from_head,
        }))
    }
}

/// Whether a failure to open one file says that the whole node has gone.
fn is_out_of_reach(node: &dyn Node, error: &io::Error) -> bool {
    match node.kind() {
        NodeKind::Disk => false,
        NodeKind::Host => is_lost_link(error),
        NodeKind::Bucket => is_lost_link(error) || error.kind() == ErrorKind::PermissionDenied,
    }
}

fn open_file(node: &dyn Node, name: FileName) -> io::Result<Box<dyn NodeFile>> {
    match node.open(&name.to_string()) {
        // Its writer has committed it since it was listed.
        Err(error) if error.kind() == ErrorKind::NotFound && name.role == Role::Staged => {
            node.open(&name.with_role(Role::Shard).to_string())
        }
        result => result,
    }
}
