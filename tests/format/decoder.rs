//! A decoder for format version 1, written from `docs/format.md` alone and sharing no code with
//! lrrc. It is meant to be read beside that document, so it is plain rather than fast.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// Name and content of every object that exists on the nodes among `store`'s subdirectories.
pub fn read_store(store: &Path) -> Result<BTreeMap<Vec<u8>, Vec<u8>>, String> {
    let nodes: Vec<Node> = list(store).filter_map(|dir| Node::open(&dir)).collect();
    let stores = BTreeSet::from_iter(nodes.iter().map(|node| node.store)).len();
    if stores != 1 {
        return Err(format!("{store:?} has nodes of {stores} stores, not one"));
    }
    let files = || nodes.iter().flat_map(|node| &node.files);
    let commits = files().filter(|((_, role), _)| role != "staged");
    // Versions come in ascending order, so the last one to be inserted for a key is the highest.
    let mut current = BTreeMap::new();
    for version in BTreeSet::from_iter(commits.map(|((version, _), _)| *version)) {
        if !forgotten(&nodes, version) {
            current.insert(version.0, version);
        }
    }
    let mut objects = BTreeMap::new();
    for (key, version) in current {
        if nodes.iter().any(|n| n.file(version, "deleted").is_some()) {
            continue;
        }
        let shards: Vec<Shard> = nodes.iter().filter_map(|n| n.shard(version)).collect();
        let content = decode(&shards).map_err(|why| format!("key {key:032x}: {why}"))?;
        objects.insert(shards[0].name.clone(), content);
    }
    Ok(objects)
}

/// KEY, COUNTER and ID.
type Version = (u128, u64, u64);

struct Node {
    store: u128,
    number: usize,
    layout: Layout,
    /// Unknown without a sound marker.
    floor: Option<u64>,
    files: BTreeMap<(Version, String), PathBuf>,
}

impl Node {
    /// "The marker": a node is known by it, or else by the metadata of a shard.
    fn open(dir: &Path) -> Option<Self> {
        let paths = list(&dir.join("objects")).flat_map(|dir| list(&dir));
        let files = BTreeMap::from_iter(paths.filter_map(|p| Some((file_name(&p)?, p))));
        let (store, number, layout, floor) = marker(dir).or_else(|| {
            let shard = files.iter().find_map(|((v, _), p)| Shard::open(p, *v))?;
            Some((shard.store, shard.node, shard.layout, None))
        })?;
        Some(Self {
            store,
            number,
            layout,
            floor,
            files,
        })
    }

    fn file(&self, version: Version, role: &str) -> Option<&PathBuf> {
        self.files.get(&(version, role.to_owned()))
    }

    fn shard(&self, version: Version) -> Option<Shard> {
        let open = |role| Shard::open(self.file(version, role)?, version);
        let shard = open("shard").or_else(|| open("staged"))?;
        (shard.store == self.store).then_some(shard)
    }
}

/// The store id, node number, layout and floor in a sound marker.
fn marker(dir: &Path) -> Option<(u128, usize, Layout, Option<u64>)> {
    let text = fs::read_to_string(dir.join("lrrc-node")).ok()?;
    let (body, sum) = text.rsplit_once("crc64 ")?;
    let line = BTreeMap::from_iter(body.lines().filter_map(|line| line.split_once(' ')));
    if sum != format!("{:016x}\n", crc(body.as_bytes())) || *line.get("lrrc-node")? != "1" {
        return None;
    }
    Some((
        u128::from_str_radix(line.get("store")?, 16).ok()?,
        line.get("node")?.parse().ok()?,
        Layout::parse(line.get("layout")?)?,
        Some(line.get("floor")?.parse().ok()?),
    ))
}

/// "An object's files": the version and role in `KEY-COUNTER-ID.ROLE`.
fn file_name(path: &Path) -> Option<(Version, String)> {
    let (stem, role) = path.file_name()?.to_str()?.split_once('.')?;
    let mut parts = stem.split('-');
    let key = u128::from_str_radix(parts.next()?, 16).ok()?;
    let counter = parts.next()?.parse().ok().filter(|&counter| counter > 0)?;
    let id = u64::from_str_radix(parts.next()?, 16).ok()?;
    let known = ["staged", "shard", "commit", "deleted"].contains(&role);
    (known && stem == format!("{key:032x}-{counter}-{id:016x}"))
        .then(|| ((key, counter, id), role.to_owned()))
}

/// "Forgotten versions". A node without a marker is not behind.
fn forgotten(nodes: &[Node], version: Version) -> bool {
    let Some(highest) = nodes.iter().filter_map(|node| node.floor).max() else {
        return false;
    };
    let holds = |node: &&Node| node.files.keys().any(|(v, _)| *v == version);
    let holders = || nodes.iter().filter(holds);
    let behind = |node: &Node| node.floor.is_some_and(|floor| floor < highest);
    let level = nodes.iter().filter(|node| !behind(node));
    let Layout { m, alpha, w } = nodes[0].layout;
    holders().all(behind)
        && version.1 <= highest
        && BTreeSet::from_iter(holders().map(|node| node.number)).len() * alpha < m
        && BTreeSet::from_iter(level.map(|node| node.number)).len() > w
}

#[derive(Clone, Copy)]
struct Layout {
    m: usize,
    alpha: usize,
    w: usize,
}

impl Layout {
    fn parse(text: &str) -> Option<Self> {
        let (kind, numbers) = text.split_once(':')?;
        let number = |text: &str| text.parse::<u16>().ok().map(usize::from);
        let numbers: Option<Vec<_>> = numbers.split([',', '+']).map(number).collect();
        let (n, k, r, m, alpha) = match (kind, &numbers?[..]) {
            ("rs", &[k, m]) => (k + m, k, 1, k, 1),
            ("exact", &[n, k, d, r]) => (n, k, r, d * d, d),
            ("mbr", &[n, k, d, r]) if n > d + r => (n, k, r, mbr_packets(n, k, d, r), d),
            _ => return None,
        };
        let w = r.max(1).min(n.checked_sub(k + 1)?).min((n - 1) / 2);
        (m > 0).then_some(Self { m, alpha, w })
    }
}

/// M for `mbr`, with nodes numbered from 0.
fn mbr_packets(n: usize, k: usize, d: usize, r: usize) -> usize {
    let f = n - d - r;
    let helps = |h: usize, node: usize| match node < n - n % f {
        true => h / f != node / f,
        false => h < d + r,
    };
    let list: Vec<usize> = (0..f).flat_map(|i| (i..n).step_by(f)).take(k).collect();
    let z = |i: usize| list[..i].iter().filter(|&&h| helps(h, list[i])).count();
    (0..list.len()).map(|i| d.saturating_sub(z(i))).sum()
}

struct Shard {
    bytes: Vec<u8>,
    store: u128,
    node: usize,
    layout: Layout,
    name: Vec<u8>,
    content_crc: u64,
    seal: u64,
    // These go by their letters in the document.
    q: Vec<u8>,
    l: usize,
    p: usize,
    r: usize,
    s: usize,
}

impl Shard {
    /// "Metadata": from the first copy or, failing that, the second.
    fn open(path: &Path, (key, counter, id): Version) -> Option<Self> {
        let bytes = fs::read(path).ok()?;
        let (rest, size) = bytes.split_last_chunk::<4>()?;
        let second = || metadata(&rest[rest.len().checked_sub(int(size) as usize)?..]);
        let meta = metadata(&bytes).or_else(second)?;
        let field = |at: usize, size: usize| int(&meta[at..at + size]) as usize;
        let (l, p, r) = (field(48, 8), field(80, 4), field(84, 2));
        let (text, rest) = meta[92..].split_at_checked(field(89, 1))?;
        let (name, rest) = rest.split_at_checked(field(90, 2))?;
        let layout = Layout::parse(str::from_utf8(text).ok()?)?;
        let q = rest.get(..layout.alpha * layout.m)?;
        let in_range = l <= 1 << 50 && (1..=131_064).contains(&p) && (1..=256).contains(&r);
        if !in_range || (int(&meta[32..40]), int(&meta[40..48])) != (counter, id) {
            return None;
        }
        let (store, version, node) = (&meta[16..32], &meta[32..48], &meta[86..88]);
        Some(Self {
            store: u128::from_be_bytes(store.try_into().ok()?),
            node: field(86, 2),
            name: name.to_vec(),
            content_crc: int(&meta[56..64]),
            seal: crc(&[store, &key.to_be_bytes(), version, node, q].concat()),
            q: q.to_vec(),
            s: field(12, 4),
            layout,
            l,
            p,
            r,
            bytes,
        })
    }

    /// The size of a stripe's packets: only the last stripe's can be under P.
    fn packet_size(&self, stripe: usize) -> usize {
        let m = self.layout.m;
        (self.l - stripe * m * self.p).div_ceil(m).min(self.p)
    }

    /// The bytes that one column's slots take for `count` stripes from `first`, or as many as exist.
    fn run(&self, first: usize, count: usize) -> usize {
        let end = (first + count).min(self.l.div_ceil(self.layout.m * self.p));
        (first..end).map(|s| self.packet_size(s) + 8).sum()
    }

    /// "Where the slots lie": `size` bytes of the slot sequence, from byte `at`.
    fn sequence(&self, at: usize, size: usize) -> Option<Vec<u8>> {
        let Layout { m, alpha, .. } = self.layout;
        let rounded = self.s.next_multiple_of(4096);
        let large = self.l >= m * self.p && self.run(0, self.r) >= rounded;
        let h = if large { rounded } else { self.s };
        let full = self.l / (m * self.p);
        let n = alpha * (full * (self.p + 8) + self.run(full, 1));
        let offset = |x| match large {
            false => h + x,
            true if x >= h => x,
            true => n + x,
        };
        (at..at + size)
            .map(|x| self.bytes.get(offset(x)).copied())
            .collect()
    }

    /// "Stripes and packets": column `c` of Q and then its packet, if the checksum holds.
    fn equation(&self, stripe: usize, c: usize) -> Option<Vec<u8>> {
        let Layout { m, alpha, .. } = self.layout;
        let g = stripe - stripe % self.r;
        let at = (g * alpha + stripe - g) * (self.p + 8) + c * self.run(g, self.r);
        let size = self.packet_size(stripe);
        let slot = self.sequence(at, size + 8)?;
        let (packet, checksum) = slot.split_at(size);
        let position = (stripe * alpha + c) as u64;
        let place = crc(&[self.seal.to_le_bytes(), position.to_le_bytes()].concat());
        (int(checksum) == crc(packet) ^ place).then(|| [&self.q[c * m..][..m], packet].concat())
    }
}

/// The metadata that `bytes` start with, less its CRC, if it is sound and of version 1.
fn metadata(bytes: &[u8]) -> Option<&[u8]> {
    let size = int(bytes.get(12..16)?) as usize;
    let (body, sum) = bytes.get(..size)?.split_last_chunk::<8>()?;
    let plausible = (100..=16_384).contains(&size) && body.starts_with(b"LRRCSHRD\x01\0\0\0");
    (plausible && crc(body) == int(sum)).then_some(body)
}

/// "Decoding", steps 2 to 4.
fn decode(shards: &[Shard]) -> Result<Vec<u8>, String> {
    let first = shards.first().ok_or("no shard has sound metadata")?;
    let Layout { m, alpha, .. } = first.layout;
    let shape = |s: &Shard| (s.l, s.p, s.layout.m, s.layout.alpha);
    if shards.iter().any(|shard| shape(shard) != shape(first)) {
        return Err("the shards' metadata disagree".into());
    }
    let mut content = Vec::new();
    for stripe in 0..first.l.div_ceil(m * first.p) {
        let rows =
            (0..alpha).flat_map(|c| shards.iter().filter_map(move |s| s.equation(stripe, c)));
        let packets = solve(rows.collect(), m);
        content.extend(packets.ok_or_else(|| format!("stripe {stripe} has rank under {m}"))?);
    }
    content.truncate(first.l);
    if crc(&content) != first.content_crc {
        return Err("the content fails its CRC".into());
    }
    Ok(content)
}

/// Gauss-Jordan elimination on rows of `m` coefficients and a packet. Gives the `m` packets, joined.
fn solve(mut rows: Vec<Vec<u8>>, m: usize) -> Option<Vec<u8>> {
    for j in 0..m {
        let found = (j..rows.len()).find(|&i| rows[i][j] != 0)?;
        rows.swap(j, found);
        let inverse = (1..=255).find(|&x| multiply(x, rows[j][j]) == 1)?;
        let pivot: Vec<u8> = rows[j].iter().map(|&x| multiply(x, inverse)).collect();
        for row in &mut rows {
            let factor = row[j];
            for (x, &y) in row.iter_mut().zip(&pivot) {
                *x ^= multiply(factor, y);
            }
        }
        rows[j] = pivot;
    }
    Some(
        rows[..m]
            .iter()
            .flat_map(|row| &row[m..])
            .copied()
            .collect(),
    )
}

/// The product in GF(2⁸) with the polynomial 0x11D.
fn multiply(a: u8, b: u8) -> u8 {
    let double = |x: u8| (x << 1) ^ ((x >> 7) * 0x1D);
    (0..8)
        .rev()
        .fold(0, |x, i| double(x) ^ (((b >> i) & 1) * a))
}

/// CRC-64/NVME.
fn crc(bytes: &[u8]) -> u64 {
    let shift = |x: u64, _| (x >> 1) ^ ((x & 1) * 0x9A6C_9329_AC4B_C9B5);
    let step = |x, &byte| (0..8).fold(x ^ u64::from(byte), shift);
    !bytes.iter().fold(!0, step)
}

/// A little-endian integer of up to eight bytes.
fn int(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |x, &byte| (x << 8) | u64::from(byte))
}

/// A directory's entries. What cannot be listed is missing, like any other erasure.
fn list(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
}
