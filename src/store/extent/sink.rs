//! Writing one shard file, for a put or a repair.

use std::io;
use std::sync::Mutex;

use crate::code::CodingMatrix;
use crate::node::{Node, NodeWriter, WriteHint};
use crate::shard::{FileName, Geometry, Manifest, Seal, ShardNumber};
use crate::store::cluster::write_file;
use crate::sync::Unpoisoned;

/// A shard up to this size is put together in memory and written in one call.
const SMALL_SHARD: u64 = 64 << 10;

pub(in crate::store) struct Sink {
    pub number: ShardNumber,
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
    /// Starts the shard with this number, and the matrix that it is to have.
    pub fn create(
        node: &dyn Node,
        file: FileName,
        manifest: &Manifest,
        (number, matrix): (ShardNumber, &CodingMatrix),
        hint: WriteHint,
    ) -> io::Result<Self> {
        let body = match hint.size {
            Some(size @ ..=SMALL_SHARD) => Body::Small(file, vec![0; size as usize].into()),
            _ => Body::Open(node.create(&file.to_string(), hint)?),
        };
        Ok(Self::new(manifest, number, matrix, body))
    }

    /// Opens an existing shard, to write over its bad parts.
    pub fn edit(
        node: &dyn Node,
        file: FileName,
        manifest: &Manifest,
        number: ShardNumber,
        matrix: &CodingMatrix,
    ) -> io::Result<Self> {
        let body = Body::Open(node.edit(&file.to_string())?);
        Ok(Self::new(manifest, number, matrix, body))
    }

    fn new(manifest: &Manifest, number: ShardNumber, matrix: &CodingMatrix, body: Body) -> Self {
        Self {
            number,
            seal: manifest.seal(number, matrix),
            matrix: matrix.clone(),
            body,
            moved: Mutex::default(),
        }
    }

    /// Writes slots of one column, from that of `stripe` on.
    pub fn write(
        &self,
        geometry: &Geometry,
        stripe: u64,
        column: usize,
        slots: &[u8],
    ) -> io::Result<()> {
        let offset = geometry.offset(stripe, column);
        let [(_, moved), (rest, _)] = geometry.file_ranges(offset, slots.len());
        if moved > 0 {
            let mut waiting = self.moved.unpoisoned();
            waiting.push((offset, slots[..moved].into()));
        }
        if moved < slots.len() {
            self.write_at(rest, &slots[moved..])?;
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        match &self.body {
            Body::Small(_, whole) => {
                whole.unpoisoned()[offset as usize..][..bytes.len()].copy_from_slice(bytes);
                Ok(())
            }
            Body::Open(writer) => writer.write_at(offset, bytes),
        }
    }

    /// Writes both copies of the metadata and closes the file. Returns the bytes that they took.
    pub fn finish(
        self,
        node: &dyn Node,
        manifest: &Manifest,
        geometry: &Geometry,
    ) -> io::Result<u64> {
        let [head, tail] = manifest.ends(geometry, self.number, &self.matrix);
        for (offset, bytes) in self.moved.unpoisoned().iter() {
            let [(moved, _), _] = geometry.file_ranges(*offset, bytes.len());
            self.write_at(moved, bytes)?;
        }
        self.write_at(geometry.tail_offset(), &tail)?;
        self.write_at(0, &head)?;
        match self.body {
            Body::Small(file, whole) => write_file(node, &file.to_string(), &whole.unpoisoned())?,
            Body::Open(writer) => writer.finish(geometry.shard_bytes())?,
        }
        Ok((head.len() + tail.len()) as u64)
    }
}
