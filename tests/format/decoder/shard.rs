//! "A shard", and the content that a set of them gives.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use super::arithmetic::{checked, crc, int, solve};
use super::fields::{Extent, Fields};
use super::layout::Layout;
use super::records::About;

const PART: u64 = 32;
const PACK: u64 = 64;
const CODED_AS_RS: u64 = 128;

pub struct Shard {
    pub format: u64,
    pub store: [u8; 16],
    pub number: u64,
    pub is_part: bool,
    pub layout_text: String,
    /// The one that the text names, or that as `rs`.
    pub layout: Layout,
    pub name: Vec<u8>,
    pub about: About,
    bytes: Vec<u8>,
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
    pub fn open(path: &Path, extent: Extent) -> Option<Self> {
        let bytes = fs::read(path).ok()?;
        let (rest, size) = bytes.split_last_chunk::<4>()?;
        let second = || metadata(&rest[rest.len().checked_sub(int(size) as usize)?..]);
        let meta = metadata(&bytes).or_else(second)?;
        let field = |at: usize, size: usize| int(&meta[at..at + size]);
        let size = |at, size| field(at, size) as usize;

        let mut rest = Fields(&meta[92..]);
        let layout_text = str::from_utf8(rest.take(size(89, 1))?).ok()?.to_owned();
        let mut layout = Layout::parse(&layout_text)?;
        if field(88, 1) & CODED_AS_RS != 0 {
            layout = layout.as_rs();
        }
        let name = rest.take(size(90, 2))?.to_vec();
        let q = rest.take(layout.alpha * layout.m)?.to_vec();
        let about = About {
            version: (field(32, 8), field(40, 8)),
            checksum: field(56, 8),
            kind: field(88, 1) & !(PART | PACK | CODED_AS_RS),
            mode: field(76, 4),
            modified: (field(64, 8) as i64, field(72, 4) as u32),
            attributes: attributes(rest)?,
        };
        let (l, p, r) = (size(48, 8), size(80, 4), size(84, 2));
        let in_range = l <= 1 << 50 && (1..=131_064).contains(&p) && (1..=256).contains(&r);
        let is_part = field(88, 1) & PART != 0;
        if !in_range || is_part != (field(8, 4) == 3) || about.version != extent.version {
            return None;
        }
        let (store, version, number) = (&meta[16..32], &meta[32..48], &meta[86..88]);
        Some(Self {
            format: field(8, 4),
            store: store.try_into().ok()?,
            seal: crc(&[store, &extent.key.to_be_bytes(), version, number, &q].concat()),
            s: size(12, 4),
            number: int(number),
            is_part,
            layout_text,
            layout,
            name,
            about,
            q,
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

/// The metadata that `bytes` start with, less its CRC, if it is sound and of format 1 to 3.
fn metadata(bytes: &[u8]) -> Option<&[u8]> {
    let (format, size) = (int(bytes.get(8..12)?), int(bytes.get(12..16)?) as usize);
    let plausible = (1..=3).contains(&format) && (100..=24_576).contains(&size);
    checked(&[], bytes.get(..size)?).filter(|body| plausible && body.starts_with(b"LRRCSHRD"))
}

fn attributes(mut fields: Fields<'_>) -> Option<BTreeMap<String, String>> {
    let text = |fields: &mut Fields<'_>| {
        let size = int(fields.take(2)?) as usize;
        String::from_utf8(fields.take(size)?.to_vec()).ok()
    };
    let mut attributes = BTreeMap::new();
    while !fields.0.is_empty() {
        attributes.insert(text(&mut fields)?, text(&mut fields)?);
    }
    Some(attributes)
}

/// "Decoding", steps 2 and 3, for a whole extent.
pub fn decode(shards: &[Shard]) -> Result<Vec<u8>, String> {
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
    if crc(&content) != first.about.checksum {
        return Err("the content fails its CRC".into());
    }
    Ok(content)
}
