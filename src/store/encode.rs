//! From content to staged shards.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use lrrc_kernels::Kernel;

use super::rows::Rows;
use super::session::{Draft, Session};
use super::sink::Sink;
use super::{Error, ObjectInfo, Result};
use crate::code::{Code, Transform};
use crate::node::{WriteHint, mapped};
use crate::shard::{Description, Geometry, Manifest, Shift, crc64, shifted};

/// X^T Q_i for every node, arranged over a worker's rows.
///
/// Row `node * columns + column` holds that stored packet. Content is first copied into the rows,
/// and everything else is computed from that copy, so shards agree with each other and with their
/// checksums even if the source changes.
pub(super) struct Encoder {
    transform: Transform,
    /// The row of each packet of content: one that stores it as it is, or else an extra row.
    homes: Vec<usize>,
    rows: usize,
}

impl Encoder {
    pub fn new(code: &Code, kernel: Kernel) -> Self {
        let transform = code.encoder(kernel);
        let mut rows = transform.outputs();
        let home = |input: usize| {
            let stored =
                (0..transform.outputs()).find(|&row| transform.copy_of(row) == Some(input));
            stored.unwrap_or_else(|| {
                rows += 1;
                rows - 1
            })
        };
        Self {
            homes: (0..transform.inputs()).map(home).collect(),
            transform,
            rows,
        }
    }

    /// Fills `packet` of every row from one stripe's `content`.
    fn encode(&self, content: &[u8], rows: &mut [&mut [u8]], packet: Range<usize>) -> Result<()> {
        let mut packets = Vec::from_iter(rows.iter_mut().map(|row| Some(&mut row[packet.clone()])));
        let mut sources = content.chunks(packet.len());
        let mut inputs: Vec<&[u8]> = Vec::with_capacity(self.homes.len());
        for home in self.homes.iter().filter_map(|&row| packets[row].take()) {
            let source = sources.next().unwrap_or_default();
            let (filled, padding) = home.split_at_mut(source.len());
            filled.copy_from_slice(source);
            padding.fill(0);
            inputs.push(home);
        }
        let mut outputs = Vec::with_capacity(self.transform.computed());
        for (row, packet) in packets.into_iter().enumerate() {
            match packet.map(|packet| (packet, self.transform.copy_of(row))) {
                Some((packet, Some(input))) => packet.copy_from_slice(inputs[input]),
                Some((packet, None)) => outputs.push(packet),
                None => {}
            }
        }
        Ok(self.transform.apply_computed(&inputs, &mut outputs)?)
    }
}

/// Where the next bytes of an object come from. Offsets count from the first of them.
#[derive(Clone, Copy)]
pub(super) enum Content<'a> {
    Memory(&'a [u8]),
    File(&'a File, &'a Path),
}

#[derive(Default)]
struct Scratch {
    rows: Rows,
    content: Vec<u8>,
}

/// A version whose shards are being written.
pub(super) struct Encoding {
    // Before `draft`, so that files are closed before they are removed.
    sinks: Vec<Sink>,
    draft: Draft,
    /// Its length and checksum are those of the content so far.
    manifest: Manifest,
}

impl Encoding {
    /// Creates the staged files. `length` is that of the whole content, if it is known.
    pub fn start(draft: Draft, description: Description, length: Option<u64>) -> Result<Self> {
        let Session { store, roster, .. } = &*draft.session;
        let mut manifest = Manifest {
            store: store.shared.id,
            layout: store.layout(),
            version: draft.staged.version,
            description,
            cut: store.shared.cut,
            length: length.unwrap_or(0),
            checksum: 0,
        };
        let size = geometry_of(&manifest)?.shard_bytes();
        manifest.length = 0;
        let hint = WriteHint {
            size: length.map(|_| size),
            durable: store.shared.options.sync,
        };
        let sinks = store.shared.workers.ask(roster.writable(), |member| {
            let matrix = roster.code().matrix(member.id);
            Sink::create(member, draft.staged, &manifest, matrix, hint)
        });
        Ok(Self {
            sinks: sinks.into_iter().flatten().collect(),
            draft,
            manifest,
        })
    }

    /// Encodes the next `size` bytes. All calls but the last must bring whole groups.
    pub fn append(&mut self, content: Content<'_>, size: u64) -> Result<()> {
        let start = self.manifest.length;
        self.manifest.length += size;
        let geometry = geometry_of(&self.manifest)?;
        let session = &*self.draft.session;
        let workers = &session.store.shared.workers;
        let stripes = start.div_ceil(geometry.stripe_bytes())..geometry.stripes();
        let pieces = geometry.pieces(stripes, workers.piece(&geometry, session.encoder().rows));
        let checksum = AtomicU64::new(shifted(self.manifest.checksum, size));
        workers.run(pieces, |scratch: &mut Scratch, stripes: Range<u64>| {
            let bytes = geometry.content(&stripes);
            let row_bytes = geometry.run_bytes(&stripes) as usize;
            let mut rows = scratch.rows.split(session.encoder().rows, row_bytes);
            let range = bytes.start - start..bytes.end - start;
            let mmap = session.store.shared.options.mmap;
            let crc = content.with_bytes(range, mmap, &mut scratch.content, |bytes| {
                self.encode_piece(&geometry, &stripes, bytes, &mut rows)
            })?;
            checksum.fetch_xor(shifted(crc, geometry.length() - bytes.end), Relaxed);
            self.write_piece(&geometry, &stripes, &rows);
            session.check_quorum(false)?;
            session.store.advance(bytes.end - bytes.start)
        })?;
        self.manifest.checksum = checksum.into_inner();
        Ok(())
    }

    /// Fills and stamps the rows, a stripe at a time while it is in cache. Returns the content's CRC.
    fn encode_piece(
        &self,
        geometry: &Geometry,
        stripes: &Range<u64>,
        content: &[u8],
        rows: &mut [&mut [u8]],
    ) -> Result<u64> {
        let (encoder, columns) = (self.draft.session.encoder(), geometry.columns());
        let (mut crc, mut row_crcs) = (0, Vec::new());
        let contents = content.chunks(geometry.stripe_bytes() as usize);
        for (stripe, content) in stripes.clone().zip(contents) {
            let packet = geometry.packet(stripes.start, stripe);
            encoder.encode(content, rows, packet.clone())?;
            row_crcs.clear();
            row_crcs.resize(rows.len(), None);
            for sink in &self.sinks {
                for column in 0..columns {
                    let row = sink.node.index() * columns + column;
                    let slot = &mut rows[row][geometry.slot(stripes.start, stripe)];
                    row_crcs[row] = Some(sink.seal.stamp(geometry.position(stripe, column), slot));
                }
            }
            // Stamping has already summed most of the content, a packet at a time.
            let step = Shift::by(packet.len() as u64);
            for (&home, source) in encoder.homes.iter().zip(content.chunks(packet.len())) {
                let copy = &rows[home][packet.start..][..source.len()];
                crc = match copy.len() == packet.len() {
                    true => step.apply(crc) ^ row_crcs[home].unwrap_or_else(|| crc64(copy)),
                    false => shifted(crc, copy.len() as u64) ^ crc64(copy),
                };
            }
        }
        Ok(crc)
    }

    fn write_piece(&self, geometry: &Geometry, stripes: &Range<u64>, rows: &[&mut [u8]]) {
        let roster = &self.draft.session.roster;
        // Workers on neighbouring pieces begin with different files, since one file takes one
        // write at a time.
        let piece = (stripes.start / (stripes.end - stripes.start)) as usize;
        let count = self.sinks.len();
        let turn = (piece % 2 * (count / 2) + piece / 2) % count.max(1);
        for sink in self.sinks.iter().cycle().skip(turn).take(count) {
            for column in 0..geometry.columns() {
                let row = &rows[sink.node.index() * geometry.columns() + column];
                sink.write(
                    roster.member(sink.node),
                    geometry,
                    (stripes.start, column),
                    row,
                );
            }
        }
    }

    /// Writes the metadata. The version is then staged, though not yet durable.
    pub fn finish(self) -> Result<(Draft, ObjectInfo)> {
        let (geometry, session) = (geometry_of(&self.manifest)?, &*self.draft.session);
        session.store.shared.workers.ask(self.sinks, |sink| {
            let member = session.roster.member(sink.node);
            sink.finish(member, &self.manifest, &geometry)
        });
        session.check_quorum(false)?;
        self.draft.discard(false);
        Ok((self.draft, ObjectInfo::of(&self.manifest)))
    }
}

fn geometry_of(manifest: &Manifest) -> Result<Geometry> {
    manifest.geometry().ok_or_else(|| {
        let (name, most) = (&manifest.description.name, Geometry::MAX_LENGTH);
        Error::invalid(format!("{name:?} is longer than the limit of {most} bytes"))
    })
}

impl Content<'_> {
    /// Calls `read` with the bytes in `range`, a second time if a memory map gave way under it.
    fn with_bytes<T>(
        self,
        range: Range<u64>,
        mmap: bool,
        buffer: &mut Vec<u8>,
        mut read: impl FnMut(&[u8]) -> Result<T>,
    ) -> Result<T> {
        let (file, path) = match self {
            Self::Memory(bytes) => return read(&bytes[range.start as usize..range.end as usize]),
            Self::File(file, path) => (file, path),
        };
        if mmap && let Some(result) = mapped::with_window(file, range.clone(), &mut read) {
            return result;
        }
        buffer.resize((range.end - range.start) as usize, 0);
        match file.read_exact_at(buffer, range.start) {
            Ok(()) => read(buffer),
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                let path = path.to_owned();
                Err(Error::SourceChanged { path })
            }
            Err(error) => Err(Error::io(format_args!("read {}", path.display()))(error)),
        }
    }
}
