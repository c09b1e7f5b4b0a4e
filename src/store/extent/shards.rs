//! The open shards of one extent.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::ahead::Announced;
use crate::code::{Code, CodingMatrix, NodeId, rank, unit_position};
use crate::node::{Node, NodeFile, NodeKind, PacketRequest};
use crate::shard::{
    ExtentId, Geometry, Header, Manifest, ParseError, Placement, Role, Seal, ShardNumber,
};
use crate::store::cluster::{Cluster, Member, is_refusal, read_header};
use crate::store::error::{Error, Result};
use crate::sync::Unpoisoned;

/// Bytes moved by an operation.
#[derive(Default)]
pub(in crate::store) struct Traffic {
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

pub(in crate::store) struct Shard {
    pub node: NodeId,
    pub number: ShardNumber,
    pub kind: NodeKind,
    pub file: Box<dyn NodeFile>,
    pub matrix: CodingMatrix,
    pub seal: Seal,
    /// Whether some copy of its own metadata is intact.
    pub has_metadata: bool,
    /// Whether the first copy of the metadata and the file's size are right.
    pub looks_whole: bool,
    /// Set once the file as a whole has stopped answering.
    failed: AtomicBool,
    /// How often a request has met a bad packet.
    pub bad_packets: AtomicU64,
    /// Where those packets are.
    pub bad_positions: Mutex<BTreeSet<u64>>,
}

impl Shard {
    pub fn new(
        manifest: &Manifest,
        member: &Member,
        number: ShardNumber,
        file: Box<dyn NodeFile>,
        matrix: CodingMatrix,
    ) -> Self {
        Self {
            node: member.id,
            number,
            kind: member.kind(),
            file,
            seal: manifest.seal(number, &matrix),
            matrix,
            has_metadata: true,
            looks_whole: true,
            failed: AtomicBool::new(false),
            bad_packets: AtomicU64::new(0),
            bad_positions: Mutex::default(),
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }
}

pub(in crate::store) struct ShardSet {
    pub cluster: Arc<Cluster>,
    pub manifest: Manifest,
    pub geometry: Geometry,
    pub placement: Placement,
    /// The matrices that its shards should have now.
    pub code: Code,
    /// Nearest first.
    pub shards: Vec<Shard>,
    pub traffic: Arc<Traffic>,
    pub(super) announced: Announced,
}

impl ShardSet {
    pub fn on(&self, node: NodeId) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.node == node)
    }

    /// The shards that still answer.
    pub fn live(&self) -> impl Iterator<Item = &Shard> {
        self.shards.iter().filter(|shard| !shard.has_failed())
    }

    /// Adds the shard of `node` unless the set has it already, and assumes that it has the node's
    /// present Q. Its metadata need not be read: a packet passes its check only in its own place.
    /// `None` if it cannot be opened.
    pub fn open_on_trust(&mut self, node: NodeId) -> Option<()> {
        if self.on(node).is_none() {
            let member = self.cluster.member(node);
            let number = self.placement.number_on(node)?;
            let file = open_cached(member, self.manifest.extent())?;
            let matrix = self.code.matrix(number.0).clone();
            self.insert(Shard::new(&self.manifest, member, number, file, matrix));
        }
        Some(())
    }

    /// Adds a shard in place of any that its node had.
    pub fn insert(&mut self, shard: Shard) {
        self.shards.retain(|other| other.node != shard.node);
        self.shards.push(shard);
        let distance = |shard: &Shard| self.cluster.member(shard.node).distance_rank();
        self.shards
            .sort_by_key(|shard| (distance(shard), shard.number));
    }

    /// Whether a shard has another Q than its node has now.
    pub fn is_outdated(&self, shard: &Shard) -> bool {
        shard.matrix != *self.code.matrix(shard.number.0)
    }

    pub fn request(&self, shard: &Shard, stripes: Range<u64>, b: &[u8]) -> PacketRequest {
        PacketRequest::new(self.geometry, shard.seal, stripes, b)
    }

    /// Takes note of the bad packets that a request met. `None` if the whole file failed.
    pub fn note(&self, shard: &Shard, outcome: io::Result<Vec<u64>>) -> Option<Vec<u64>> {
        let bad = match outcome {
            Ok(bad) => bad,
            Err(error) => {
                shard.failed.store(true, Relaxed);
                self.cluster.member(shard.node).fail_file(&error);
                return None;
            }
        };
        if !bad.is_empty() {
            shard.bad_packets.fetch_add(bad.len() as u64, Relaxed);
            shard.bad_positions.unpoisoned().extend(&bad);
        }
        Some(bad)
    }

    /// The coding vectors of the shards that still answer.
    pub fn vectors(&self) -> Vec<&[u8]> {
        self.live()
            .flat_map(|shard| shard.matrix.columns())
            .collect()
    }

    /// Whether there are shards enough, and long enough, for every stripe.
    pub fn can_decode(&self) -> bool {
        let stripes = self.geometry.stripes();
        self.stored_stripes() == stripes
            && (stripes == 0 || rank(&self.vectors()) == self.geometry.file_packets())
    }

    /// How many stripes the longest file reaches into. Loops stop there, so that their time is
    /// bounded by real bytes and not by a length that a header claims.
    pub fn stored_stripes(&self) -> u64 {
        let longest = self.shards.iter().map(|shard| shard.file.size()).max();
        self.geometry.stripes_begun_in(longest.unwrap_or(0))
    }
}

/// How files are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) enum Access {
    Cached,
    /// From the device, for a scrub.
    Uncached,
}

impl Access {
    /// A `quick` check reads no packets, and may believe the cache.
    pub fn for_check(quick: bool) -> Self {
        if quick { Self::Cached } else { Self::Uncached }
    }

    pub fn open(self, node: &dyn Node, name: &str) -> io::Result<Box<dyn NodeFile>> {
        match self {
            Self::Cached => node.open(name),
            Self::Uncached => node.open_uncached(name),
        }
    }
}

/// An extent as it was found.
pub(in crate::store) struct OpenExtent {
    pub id: ExtentId,
    pub placement: Placement,
    /// Its shards, if any of them still has its metadata.
    pub set: Option<ShardSet>,
    /// The nodes that have a file of it, whether or not that could be opened.
    pub files: BTreeMap<NodeId, Role>,
    /// Those of them whose file this process may not read.
    pub refused: Vec<NodeId>,
}

/// One node's file, with its metadata if that is intact and in its right place.
struct OpenFile<'a> {
    member: &'a Member,
    number: ShardNumber,
    file: Box<dyn NodeFile>,
    header: Option<Header>,
    from_head: bool,
}

impl OpenExtent {
    pub fn open(
        cluster: &Arc<Cluster>,
        id: ExtentId,
        placement: &Placement,
        access: Access,
        traffic: &Arc<Traffic>,
    ) -> Result<Self> {
        Self::open_on(cluster, (id, placement), |_| true, access, traffic)
    }

    /// Opens only the shards on the nodes that are `chosen`.
    pub fn open_on(
        cluster: &Arc<Cluster>,
        (id, placement): (ExtentId, &Placement),
        chosen: impl Fn(NodeId) -> bool,
        access: Access,
        traffic: &Arc<Traffic>,
    ) -> Result<Self> {
        let holders = at_hand(cluster, placement).filter(|(member, _)| chosen(member.id));
        let found = cluster.nodes.workers.ask(holders, |(member, number)| {
            let (role, file) = open_file(member.with_shards()?, id, access)?;
            let file = file.inspect_err(|error| member.fail_file(error));
            let read = |file| read_ends(cluster, member, number, id, placement, file, traffic);
            Some((member, role, file.map(read)))
        });
        let mut files = BTreeMap::new();
        let mut refused = Vec::new();
        let mut opened = Vec::new();
        for (member, role, file) in found.into_iter().flatten() {
            files.insert(member.id, role);
            match file {
                Ok(file) => opened.push(file?),
                Err(error) if is_refusal(&error) => refused.push(member.id),
                Err(_) => {}
            }
        }
        opened.sort_by_key(|open| (open.member.distance_rank(), open.number));
        Ok(Self {
            id,
            placement: placement.clone(),
            set: assemble(cluster, placement, opened, traffic),
            files,
            refused,
        })
    }

    /// Opens the nearest shard, and of the others only those that hold the bytes in `range` as they
    /// are. `None` at any trouble, which [`open`](Self::open) would get round or explain.
    pub fn open_holders(
        cluster: &Arc<Cluster>,
        id: ExtentId,
        placement: &Placement,
        range: &Range<u64>,
    ) -> Option<ShardSet> {
        let (nearest, number) = at_hand(cluster, placement).next()?;
        let traffic = Arc::default();
        let file = open_cached(nearest, id)?;
        let file = read_ends(cluster, nearest, number, id, placement, file, &traffic).ok()?;
        let mut set = assemble(cluster, placement, vec![file], &traffic)?;
        if range.end > set.geometry.length() {
            return None;
        }
        let mut offset = range.start;
        while offset < range.end {
            let (stripe, index) = set.geometry.packet_at(offset);
            let holds = |(_, number): &(&Member, ShardNumber)| {
                let mut columns = set.code.matrix(number.0).columns();
                columns.any(|column| unit_position(column) == Some(index))
            };
            let (holder, _) = at_hand(cluster, placement).find(holds)?;
            set.open_on_trust(holder.id)?;
            offset = set.geometry.packet_content(stripe, index).end;
        }
        Some(set)
    }

    /// The metadata of an extent, from the nearest node that has it.
    pub fn manifest(
        cluster: &Cluster,
        id: ExtentId,
        holders: &[NodeId],
    ) -> Result<Option<Manifest>> {
        let mut members = Vec::from_iter(holders.iter().map(|&node| cluster.member(node)));
        members.sort_by_key(|member| member.distance());
        for member in members {
            if let Some(header) = Self::header_on(cluster, id, member)? {
                return Ok(Some(header.manifest));
            }
        }
        Ok(None)
    }

    /// The metadata of a node's shard of an extent whose placement is not known.
    pub fn header_on(cluster: &Cluster, id: ExtentId, member: &Member) -> Result<Option<Header>> {
        let Some(node) = member.with_shards() else {
            return Ok(None);
        };
        let file = match open_file(node, id, Access::Cached) {
            Some((_, Ok(file))) => file,
            Some((_, Err(error))) => {
                member.fail_file(&error);
                return Ok(None);
            }
            None => return Ok(None),
        };
        let roster = &cluster.roster;
        let may_lie_here = |header: &Header| {
            roster.is_pool
                || (header.manifest.layout == roster.layout && header.number.0 == member.id)
        };
        let (header, _) = own_header(cluster, member, id, &*file, &Traffic::default())?;
        Ok(header.filter(may_lie_here))
    }
}

/// The nodes of `placement` whose shards can be read.
fn at_hand<'a>(
    cluster: &'a Cluster,
    placement: &'a Placement,
) -> impl Iterator<Item = (&'a Member, ShardNumber)> {
    let holders = placement
        .shards()
        .map(|(number, node)| (cluster.member(node), number));
    holders.filter(|(member, _)| member.with_shards().is_some())
}

/// `None` if the node has no shard of the extent.
fn open_file(
    node: &dyn Node,
    id: ExtentId,
    access: Access,
) -> Option<(Role, io::Result<Box<dyn NodeFile>>)> {
    id.shard_roles().iter().find_map(|&role| {
        let file = access.open(node, &id.file(role).to_string());
        let absent = matches!(&file, Err(error) if error.kind() == ErrorKind::NotFound);
        (!absent).then_some((role, file))
    })
}

/// A member's shard of an extent. `None` if it has none, or that cannot be opened.
fn open_cached(member: &Member, id: ExtentId) -> Option<Box<dyn NodeFile>> {
    let (_, file) = open_file(member.with_shards()?, id, Access::Cached)?;
    file.ok()
}

/// A file's metadata, if that is of this store and extent, and whether it came from the first copy.
fn own_header(
    cluster: &Cluster,
    member: &Member,
    id: ExtentId,
    file: &dyn NodeFile,
    traffic: &Traffic,
) -> Result<(Option<Header>, bool)> {
    let read = read_header(file);
    traffic.read.fetch_add(read.bytes_read, Relaxed);
    if let Err(ParseError::Newer(format)) = read.header {
        let location = format!("a shard on {}", member.status().location);
        return Err(Error::NewerFormat { location, format });
    }
    let is_own = |Header { manifest, .. }: &Header| {
        manifest.store == cluster.nodes.id && manifest.extent() == id
    };
    Ok((read.header.ok().filter(is_own), read.from_head))
}

fn read_ends<'a>(
    cluster: &Cluster,
    member: &'a Member,
    number: ShardNumber,
    id: ExtentId,
    placement: &Placement,
    file: Box<dyn NodeFile>,
    traffic: &Traffic,
) -> Result<OpenFile<'a>> {
    let (header, from_head) = own_header(cluster, member, id, &*file, traffic)?;
    let belongs =
        |header: &Header| header.manifest.layout == placement.layout() && header.number == number;
    Ok(OpenFile {
        member,
        number,
        file,
        header: header.filter(belongs),
        from_head,
    })
}

fn assemble(
    cluster: &Arc<Cluster>,
    placement: &Placement,
    opened: Vec<OpenFile<'_>>,
    traffic: &Arc<Traffic>,
) -> Option<ShardSet> {
    let first = opened.iter().find_map(|open| open.header.clone())?;
    let Header {
        manifest, geometry, ..
    } = first;
    let code = if manifest.plain {
        Code::new(manifest.coding())
    } else {
        cluster.code_of(manifest.layout)
    };
    let shard = |open: OpenFile<'_>| {
        let header = open.header.filter(|header| header.manifest == manifest);
        let has_metadata = header.is_some();
        let looks_whole =
            has_metadata && open.from_head && open.file.size() == geometry.shard_bytes();
        // A shard without metadata most likely has its node's present Q. The guess is safe:
        // Q is part of the seal, so under a wrong one no packet passes.
        let matrix = match header {
            Some(header) => header.matrix,
            None => code.matrix(open.number.0).clone(),
        };
        Shard {
            has_metadata,
            looks_whole,
            ..Shard::new(&manifest, open.member, open.number, open.file, matrix)
        }
    };
    Some(ShardSet {
        shards: opened.into_iter().map(shard).collect(),
        cluster: Arc::clone(cluster),
        manifest,
        geometry,
        placement: placement.clone(),
        code,
        traffic: Arc::clone(traffic),
        announced: Announced::default(),
    })
}
