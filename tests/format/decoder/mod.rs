//! A decoder for formats 1 to 3, written from `docs/format.md` alone and sharing no code with
//! lrrc. It is meant to be read beside that page, whose headings it quotes, so it is plain rather
//! than fast. It also holds what the page says of fields that decoding does not need.

mod arithmetic;
mod catalog;
mod fields;
mod format1;
mod layout;
mod node;
mod records;
mod roster;
mod shard;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;

use arithmetic::crc;
use catalog::Catalog;
use fields::{Extent, Fields};
use node::Node;
pub use records::About;
use records::{Entry, ExtentRecord, Piece};
use roster::Roster;
use shard::Shard;

#[derive(Clone, Debug, PartialEq)]
pub struct Object {
    pub about: About,
    pub content: Vec<u8>,
}

/// A store's objects by name, and which parts of the format it took to read them.
#[derive(Debug, Default)]
pub struct Decoded {
    pub objects: BTreeMap<Vec<u8>, Object>,
    /// Each kept version's name, the nanoseconds since 1970 for which it was current, and the object.
    pub kept: Vec<(Vec<u8>, Range<u64>, Object)>,
    pub runs: usize,
    pub run_levels: u8,
    pub deletes: usize,
    pub packs: usize,
    pub whole_extents: usize,
    pub format_1_extents: usize,
    pub parts: usize,
    /// The length of the longest piece that lies in a pack.
    pub longest_packed: usize,
    /// The layouts that extents' records name.
    pub layouts: BTreeSet<Option<String>>,
    pub roster: Option<Roster>,
}

/// Reads the nodes that are among `store`'s subdirectories.
pub fn read_store(store: &Path) -> Result<Decoded, String> {
    let nodes = Vec::from_iter(node::list(store).filter_map(|dir| Node::open(&dir)));
    let stores = BTreeSet::from_iter(nodes.iter().map(|node| node.store)).len();
    if stores != 1 {
        return Err(format!("{store:?} has nodes of {stores} stores, not one"));
    }
    match nodes.iter().any(|node| node.format >= 2) {
        true => read_by_catalog(&nodes),
        false => format1::read(&nodes),
    }
}

/// "Decoding".
fn read_by_catalog(nodes: &[Node]) -> Result<Decoded, String> {
    let catalog = Catalog::read(nodes)?;
    let mut decoded = Decoded {
        runs: catalog.runs,
        run_levels: catalog.run_levels,
        deletes: catalog.deletes,
        roster: catalog.roster.clone(),
        ..Decoded::default()
    };
    let mut contents = BTreeMap::new();
    for (&extent, record) in &catalog.extents {
        let shards = node::shards(nodes, extent);
        decoded.parts += usize::from(shards.iter().any(|shard| shard.is_part));
        let content = check_placement(&catalog, nodes, extent, record)
            .and_then(|()| shard::decode(&shards))
            .and_then(|content| check_extent(&catalog, extent, record, &content).map(|()| content))
            .map_err(|why| format!("{extent:x?}: {why}"))?;
        contents.insert(extent, content);
        decoded.layouts.insert(record.layout.clone());
        match (record.is_pack, extent.is_format_1()) {
            (true, _) => decoded.packs += 1,
            (_, false) => decoded.whole_extents += 1,
            (_, true) => decoded.format_1_extents += 1,
        }
    }
    let pieces = catalog.objects.values().flat_map(|entry| &entry.pieces);
    let is_packed = |piece: &&Piece| {
        catalog
            .extents
            .get(&piece.extent)
            .is_some_and(|record| record.is_pack)
    };
    decoded.longest_packed = pieces
        .filter(is_packed)
        .map(|piece| piece.range.len())
        .max()
        .unwrap_or(0);
    let object = |name: &[u8], entry: Entry| -> Result<Object, String> {
        let bytes = |piece: &Piece| contents.get(&piece.extent)?.get(piece.range.clone());
        let pieces: Option<Vec<_>> = entry.pieces.iter().map(bytes).collect();
        let content = pieces.ok_or("a piece lies in no extent")?.concat();
        if crc(&content) != entry.about.checksum {
            return Err(format!("{} fails its CRC", name.escape_ascii()));
        }
        Ok(Object {
            about: entry.about,
            content,
        })
    };
    for (name, entry) in catalog.objects {
        let object = object(&name, entry)?;
        decoded.objects.insert(name, object);
    }
    for kept in catalog.kept {
        let time = kept.entry.since..kept.until;
        let object = object(&kept.name, kept.entry)?;
        decoded.kept.push((kept.name, time, object));
    }
    Ok(decoded)
}

/// "An extent": each node that the record names has the shard that it says, in the layout that it says.
fn check_placement(
    catalog: &Catalog,
    nodes: &[Node],
    extent: Extent,
    record: &ExtentRecord,
) -> Result<(), String> {
    let Some(roster) = &catalog.roster else {
        return match record.layout {
            None => Ok(()),
            Some(_) => Err("it has nodes of its own in format 2".into()),
        };
    };
    let layout = record.layout.as_ref().unwrap_or(&roster.first_layout);
    for node in nodes {
        let shard = node.file(extent, "shard");
        let shard = shard.and_then(|path| Shard::open(path, extent));
        let (Some(shard), Some((number, token))) = (shard, node.identity) else {
            continue;
        };
        let holder = record.nodes.get(shard.number as usize - 1).copied();
        let is_enrolled = roster.nodes.get(&number).is_some_and(|n| n.token == token);
        if !is_enrolled || holder.unwrap_or(shard.number) != number || shard.layout_text != *layout
        {
            return Err(format!(
                "node {number} has a shard that {record:?} does not give it"
            ));
        }
    }
    Ok(())
}

/// "An extent" and "A pack": the record agrees with the content, and with the objects that use it.
fn check_extent(
    catalog: &Catalog,
    extent: Extent,
    record: &ExtentRecord,
    content: &[u8],
) -> Result<(), String> {
    let is_here = |piece: &&Piece| piece.extent == extent;
    let kept = catalog.kept.iter().map(|kept| &kept.entry);
    let pieces = catalog
        .objects
        .values()
        .chain(kept)
        .flat_map(|entry| &entry.pieces);
    let lengths = Vec::from_iter(pieces.filter(is_here).map(|piece| piece.range.len()));
    if (lengths.len(), lengths.iter().sum()) != (record.pieces, record.bytes) {
        return Err(format!("{record:?} miscounts pieces of {lengths:?} bytes"));
    }
    let mut length = content.len();
    if record.is_pack {
        let index;
        (length, index) = pack_index(content).ok_or("its index is malformed")?;
        for (name, entry) in &catalog.objects {
            let lists_it = |(listed, _): &(&[u8], Entry)| listed == name;
            let is_packed = matches!(&entry.pieces[..], [piece] if is_here(&piece));
            if is_packed && !index.iter().any(lists_it) {
                return Err(format!("its index lacks {}", name.escape_ascii()));
            }
        }
    }
    match length == record.length {
        true => Ok(()),
        false => Err(format!("{record:?} does not give its length, {length}")),
    }
}

type Index<'a> = Vec<(&'a [u8], Entry)>;

/// Where a pack's index begins, and what it lists.
fn pack_index(content: &[u8]) -> Option<(usize, Index<'_>)> {
    let (rest, offset) = content.split_last_chunk::<8>()?;
    let offset = u64::from_le_bytes(*offset) as usize;
    let records = Fields(rest.get(offset..)?).records()?.into_iter();
    let index = records.map(|(name, value)| Some((name, Entry::parse(value)?)));
    Some((offset, index.collect::<Option<_>>()?))
}
