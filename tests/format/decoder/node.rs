//! "Files": a node's marker, and what the names in its `objects` say.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::arithmetic::crc;
use super::fields::{Extent, Fields, Version};
use super::layout::Layout;
use super::roster::Roster;
use super::shard::Shard;

pub struct Node {
    pub format: u64,
    pub store: [u8; 16],
    pub layout: Layout,
    /// Only in a sound marker of format 1.
    pub floor: Option<u64>,
    /// Its number and its token, if it has a sound marker.
    pub identity: Option<(u64, u64)>,
    /// By extent and role.
    pub files: BTreeMap<(Extent, String), PathBuf>,
    directory: PathBuf,
}

impl Node {
    /// "The marker": a node is known by it, or else by the metadata of a shard.
    pub fn open(directory: &Path) -> Option<Self> {
        let paths = list(&directory.join("objects")).flat_map(|dir| list(&dir));
        let files = BTreeMap::from_iter(paths.filter_map(|p| Some((extent_file(&p)?, p))));
        let node = from_marker(directory).or_else(|| {
            let shards = files.iter().filter_map(|((e, _), p)| Shard::open(p, *e));
            let shard = shards.max_by_key(|shard| shard.format)?;
            Some(Self {
                format: shard.format,
                store: shard.store,
                layout: shard.layout,
                floor: None,
                identity: None,
                files: BTreeMap::new(),
                directory: directory.to_owned(),
            })
        })?;
        Some(Self { files, ..node })
    }

    pub fn file(&self, extent: Extent, role: &str) -> Option<&PathBuf> {
        self.files.get(&(extent, role.to_owned()))
    }

    /// The versions in `00-VERSION.ROLE`, ascending.
    pub fn catalog_versions(&self, role: &str) -> Vec<Version> {
        let in_name = |path: PathBuf| {
            let stem = path.file_name()?.to_str()?.strip_suffix(role)?;
            version(stem.strip_prefix("00-")?.strip_suffix('.')?)
        };
        let paths = list(&self.directory.join("objects/00"));
        let mut versions = Vec::from_iter(paths.filter_map(in_name));
        versions.sort_unstable();
        versions
    }

    pub fn catalog_file(&self, (counter, id): Version, role: &str) -> Option<Vec<u8>> {
        let name = format!("objects/00/00-{counter}-{id:016x}.{role}");
        fs::read(self.directory.join(name)).ok()
    }
}

/// The shards of an extent that have sound metadata. Those of format 1 may have stayed `staged`.
pub fn shards(nodes: &[Node], extent: Extent) -> Vec<Shard> {
    let on = |node: &Node| {
        let open = |role| Shard::open(node.file(extent, role)?, extent);
        let shard = open("shard").or_else(|| open("staged").filter(|_| extent.is_format_1()));
        shard.filter(|shard| shard.store == node.store)
    };
    nodes.iter().filter_map(on).collect()
}

/// What a sound marker says of a node, which is all but its files.
fn from_marker(directory: &Path) -> Option<Node> {
    let text = fs::read_to_string(directory.join("lrrc-node")).ok()?;
    let (body, sum) = text.rsplit_once("crc64 ")?;
    if sum != format!("{:016x}\n", crc(body.as_bytes())) {
        return None;
    }
    let line = BTreeMap::from_iter(body.lines().filter_map(|line| line.split_once(' ')));
    let (format, floor) = match (*line.get("lrrc-node")?, line.get("features").copied()) {
        ("1", None) => (1, Some(line.get("floor")?.parse().ok()?)),
        ("2", Some("catalog")) => (2, None),
        ("3", Some("catalog")) => (3, None),
        _ => return None,
    };
    let mut token = 0;
    if format == 3 {
        token = u64::from_str_radix(line.get("token")?, 16).ok()?;
        let bytes = hex::decode(line.get("roster")?).ok()?;
        let mut fields = Fields(&bytes);
        Roster::parse(&mut fields)?;
        fields.end()?;
    }
    let store = u128::from_str_radix(line.get("store")?, 16).ok()?;
    Some(Node {
        format,
        store: store.to_be_bytes(),
        layout: Layout::parse(line.get("layout")?)?,
        floor,
        identity: Some((line.get("node")?.parse().ok()?, token)),
        files: BTreeMap::new(),
        directory: directory.to_owned(),
    })
}

/// The extent and role in `KEY-VERSION.ROLE`.
fn extent_file(path: &Path) -> Option<(Extent, String)> {
    let (stem, role) = path.file_name()?.to_str()?.split_once('.')?;
    let (digits, rest) = stem.split_once('-')?;
    let (key, version) = (u128::from_str_radix(digits, 16).ok()?, version(rest)?);
    let known = ["staged", "shard", "commit", "deleted"].contains(&role);
    (known && digits == format!("{key:032x}")).then(|| (Extent { key, version }, role.to_owned()))
}

/// `COUNTER-ID`.
fn version(text: &str) -> Option<Version> {
    let (counter, id) = text.split_once('-')?;
    let (counter, id) = (counter.parse().ok()?, u64::from_str_radix(id, 16).ok()?);
    (counter > 0 && text == format!("{counter}-{id:016x}")).then_some((counter, id))
}

/// A directory's entries. What cannot be listed is missing, like any other erasure.
pub fn list(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}
