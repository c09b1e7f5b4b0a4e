//! Commits and runs, and the map that they make up.

use std::collections::BTreeMap;

use super::arithmetic::{checked, crc, int};
use super::fields::{Extent, Fields, Record, Version};
use super::node::Node;
use super::records::{Entry, ExtentRecord, Kept};
use super::roster::Roster;

const RUN_FORMAT: [u8; 4] = 2u32.to_le_bytes();

type Map = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Default)]
pub struct Catalog {
    pub objects: BTreeMap<Vec<u8>, Entry>,
    pub kept: Vec<Kept>,
    pub extents: BTreeMap<Extent, ExtentRecord>,
    pub runs: usize,
    pub run_levels: u8,
    pub deletes: usize,
    pub roster: Option<Roster>,
}

impl Catalog {
    pub fn read(nodes: &[Node]) -> Result<Self, String> {
        let commit = current_commit(nodes).ok_or("no node has a sound commit")?;
        let mut catalog = Self {
            runs: commit.runs.len(),
            roster: commit.roster,
            ..Self::default()
        };
        // "A key's value is that in the commit's own records, or else in the first run that has the key."
        let mut map = commit.records;
        for run in &commit.runs {
            let (levels, records) = run.read(nodes).ok_or(format!("{run:x?} is not sound"))?;
            catalog.run_levels = catalog.run_levels.max(levels);
            for (key, value) in records {
                map.entry(key).or_insert(value);
            }
        }
        for (key, value) in &map {
            let malformed = || format!("the record of {} is malformed", key.escape_ascii());
            catalog.add(key, value).ok_or_else(malformed)?;
        }
        let kept_bytes = catalog
            .kept
            .iter()
            .flat_map(|kept| &kept.entry.pieces)
            .map(|piece| piece.range.len())
            .sum();
        let is_history_right = (catalog.kept.len(), kept_bytes) == commit.kept;
        match is_history_right && (catalog.objects.len(), catalog.extents.len()) == commit.counts {
            true => Ok(catalog),
            false => Err("the commit miscounts its objects or extents".into()),
        }
    }

    fn add(&mut self, key: &[u8], value: &[u8]) -> Option<()> {
        match key.split_first()? {
            _ if value.is_empty() => self.deletes += 1,
            (b'o', name) => self.objects.extend([(name.to_vec(), Entry::parse(value)?)]),
            (b'h', key) => self.kept.push(Kept::parse(key, value)?),
            (b'e', id) => self.extents.extend([ExtentRecord::parse(id, value)?]),
            _ => return None,
        }
        Some(())
    }
}

/// "Which commit is current", in `docs/reliability.md`.
fn current_commit(nodes: &[Node]) -> Option<Commit> {
    let latest = |node: &Node| {
        let mut versions = node.catalog_versions("commit").into_iter().rev();
        versions.find_map(|version| Commit::read(node, version))
    };
    let commits = Vec::from_iter(nodes.iter().filter_map(|node| Some((node, latest(node)?))));
    let is_void = |commit: &Commit| {
        let version = commit.version;
        let knows = |node: &Node| {
            let has = |role| node.catalog_versions(role).contains(&version);
            has("commit") || has("intent")
        };
        let knowing = nodes.iter().filter(|node| knows(node));
        let lacking = (commits.iter()).filter(|(node, own)| !knows(node) && own.version < version);
        let w = (commit.roster.as_ref()).map_or(nodes[0].layout.w, |roster| roster.w);
        knowing.count() <= w && lacking.count() > w
    };
    let true_ones = commits.iter().filter(|(_, commit)| !is_void(commit));
    let current = true_ones.map(|(_, commit)| commit.version).max()?;
    let mut commits = commits.into_iter().map(|(_, commit)| commit);
    commits.find(|commit| commit.version == current)
}

struct Commit {
    roster: Option<Roster>,
    version: Version,
    /// Objects and extents.
    counts: (usize, usize),
    /// Kept versions, and their bytes.
    kept: (usize, usize),
    runs: Vec<Run>,
    records: Map,
}

impl Commit {
    /// "A commit".
    fn read(node: &Node, version: Version) -> Option<Self> {
        let file = node.catalog_file(version, "commit")?;
        let mut fields = Fields(checked(&[], &file)?);
        fields.expect(b"LRRCCMIT")?;
        let format = int(fields.take(4)?);
        fields.expect(&node.store)?;
        let mut kept = (0, 0);
        let roster = match format {
            2 => None,
            3 => {
                let roster = Roster::parse(&mut fields)?;
                let _used = fields.list(|node| Some((node.number()?, node.number()?)))?;
                kept = (fields.size()?, fields.size()?);
                let _times = [
                    fields.number()?,
                    fields.number()?,
                    fields.number()?,
                    fields.number()?,
                ];
                Some(roster)
            }
            _ => return None,
        };
        fields.version().filter(|&own| own == version)?;
        let _synced = fields.number().filter(|&flag| flag <= 1)?;
        let counts = (fields.size()?, fields.size()?);
        let _in_doubt = fields.number()?..fields.number()?;
        let _cut_off = fields.number()?;
        let _earlier = fields.list(Fields::version)?;
        let _diverged = fields.list(|node| Some((node.number()?, node.version()?)))?;
        let _small_packs = fields.list(|pack| Some((pack.extent()?, pack.number()?)))?;
        let runs = fields.list(|run| {
            Some(Run {
                version: run.version()?,
                size: run.size()?,
                root: run.size()?,
                records: run.size()?,
                crc: run.word()?,
            })
        })?;
        Some(Self {
            roster,
            version,
            counts,
            kept,
            runs,
            records: sorted_map(fields.records()?)?,
        })
    }
}

#[derive(Debug)]
struct Run {
    version: Version,
    size: usize,
    root: usize,
    records: usize,
    crc: u64,
}

impl Run {
    /// "A run": its number of levels and its records, by way of its index, from the first whole copy.
    fn read(&self, nodes: &[Node]) -> Option<(u8, Map)> {
        let copies = nodes.iter().map(|n| n.catalog_file(self.version, "run"));
        let is_whole = |file: &Vec<u8>| file.len() == self.size && crc(file) == self.crc;
        let file = copies.flatten().find(is_whole)?;
        let (store, (counter, id)) = (&nodes[0].store[..], self.version);
        let seal = [store, &counter.to_le_bytes(), &id.to_le_bytes()].concat();
        let blocks = Blocks { file: &file, seal };

        let mut first = blocks.at(0)?;
        first.expect(&[&[255][..], b"LRRC-RUN", &RUN_FORMAT, store].concat())?;
        first.version().filter(|&own| own == self.version)?;
        first.end()?;

        let level = *file.get(self.root + 4)?;
        let records = blocks.records(self.root, self.size.checked_sub(self.root)?, level)?;
        (records.len() == self.records).then_some((level + 1, sorted_map(records)?))
    }
}

struct Blocks<'a> {
    file: &'a [u8],
    seal: Vec<u8>,
}

impl<'a> Blocks<'a> {
    fn size(&self, offset: usize) -> Option<usize> {
        Some(int(self.file.get(offset..offset + 4)?) as usize)
    }

    /// A sound block, from its level up to its checksum.
    fn at(&self, offset: usize) -> Option<Fields<'a>> {
        let block = self.file.get(offset..offset + self.size(offset)?)?;
        let prefix = [&self.seal[..], &(offset as u64).to_le_bytes()].concat();
        checked(&prefix, block)?.get(4..).map(Fields)
    }

    /// The catalog's records in or below a block.
    fn records(&self, offset: usize, size: usize, level: u8) -> Option<Vec<Record<'a>>> {
        self.size(offset).filter(|&own| own == size)?;
        let mut block = self.at(offset)?;
        block.expect(&[level])?;
        if level == 0 {
            return block.records();
        }
        let mut records = Vec::new();
        for (last_key, place) in block.records()? {
            let mut place = Fields(place);
            records.extend(self.records(place.size()?, place.size()?, level - 1)?);
            records.last().filter(|(key, _)| *key == last_key)?;
        }
        Some(records)
    }
}

/// `None` unless the keys ascend.
fn sorted_map(records: Vec<Record<'_>>) -> Option<Map> {
    let owned = |&(key, value): &Record<'_>| (key.to_vec(), value.to_vec());
    (records.is_sorted_by(|a, b| a.0 < b.0)).then(|| records.iter().map(owned).collect())
}
