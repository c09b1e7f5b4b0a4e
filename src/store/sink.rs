//! Writing one shard file, for a put or a repair.

use std::io;
use std::sync::Mutex;

use super::roster::Member;
use crate::code::{CodingMatrix, NodeId};
use crate::node::{Node, NodeWriter, WriteHint};
use crate::shard::{FileName, Geometry, Manifest, Seal};
use crate::sync::Unpoisoned;

/// A shard up to this size is put together in memory and written in one call.
const SMALL_SHARD: u64 = 64 << 10;

/// A failed write takes the node out through its [`Member`], and later calls do nothing.
pub(super) struct Sink {
    pub node: NodeId,
    pub seal: Seal,
    matrix: CodingMatrix,
    body: Body,
    /// Bytes of slots that go at the end, by offset. A stream's end is known only at its finish.
    moved: Mutex<Vec<(u64, Vec<u8>)>>,
}

enum Body {
    Small(FileName, Mutex<Vec<u8>>),
    Open(Box<dyn NodeWriter>),
}

impl Sink {
    pub fn create(
        member: &Member,
        file: FileName,
        manifest: &Manifest,
        matrix: &CodingMatrix,
        hint: WriteHint,
    ) -> Option<Self> {
        let body = match hint.size {
            Some(size @ ..=SMALL_SHARD) => Body::Small(file, vec![0; size as usize].into()),
            _ => Body::Open(member.write(|node| node.create(&file.to_string(), hint))?),
        };
        Some(Self::new(member, manifest, matrix, body))
    }

    /// Opens an existing shard, to write over its bad parts.
    pub fn edit(
        member: &Member,
        file: FileName,
        manifest: &Manifest,
        matrix: &CodingMatrix,
    ) -> Option<Self> {
        let body = Body::Open(member.write(|node| node.edit(&file.to_string()))?);
        Some(Self::new(member, manifest, matrix, body))
    }

    fn new(member: &Member, manifest: &Manifest, matrix: &CodingMatrix, body: Body) -> Self {
        Self {
            node: member.id,
            seal: manifest.seal(member.id, matrix),
            matrix: matrix.clone(),
            body,
            moved: Mutex::default(),
        }
    }

    /// Writes slots of one column, from that of `stripe` on.
    pub fn write(
        &self,
        member: &Member,
        geometry: &Geometry,
        (stripe, column): (u64, usize),
        slots: &[u8],
    ) {
        let offset = geometry.offset(stripe, column);
        let [(_, moved), (rest, _)] = geometry.extents(offset, slots.len());
        if moved > 0 {
            self.moved
                .unpoisoned()
                .push((offset, slots[..moved].into()));
        }
        if moved < slots.len() {
            self.write_at(member, rest, &slots[moved..]);
        }
    }

    fn write_at(&self, member: &Member, offset: u64, bytes: &[u8]) {
        match &self.body {
            Body::Small(_, whole) => {
                whole.unpoisoned()[offset as usize..][..bytes.len()].copy_from_slice(bytes);
            }
            Body::Open(writer) => _ = member.write(|_| writer.write_at(offset, bytes)),
        }
    }

    /// Writes both copies of the metadata and closes the file. Returns the bytes that they took.
    pub fn finish(self, member: &Member, manifest: &Manifest, geometry: &Geometry) -> Option<u64> {
        let [head, tail] = manifest.ends(geometry, self.node, &self.matrix);
        for (offset, bytes) in self.moved.unpoisoned().iter() {
            let [(moved, _), _] = geometry.extents(*offset, bytes.len());
            self.write_at(member, moved, bytes);
        }
        self.write_at(member, geometry.tail_offset(), &tail);
        self.write_at(member, 0, &head);
        member.write(|node| match self.body {
            Body::Small(file, whole) => write_file(node, &file.to_string(), &whole.unpoisoned()),
            Body::Open(writer) => writer.finish(geometry.shard_bytes()),
        })?;
        Some((head.len() + tail.len()) as u64)
    }
}

/// Writes a small file in one go.
pub(super) fn write_file(node: &dyn Node, name: &str, bytes: &[u8]) -> io::Result<()> {
    let size = bytes.len() as u64;
    let writer = node.create(name, WriteHint::sized(size, false))?;
    if size > 0 {
        writer.write_at(0, bytes)?;
    }
    writer.finish(size)
}
