//! From content to shards.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use lrrc_kernels::Kernel;

use super::rows::Rows;
use super::sink::Sink;
use crate::code::{Code, Transform};
use crate::node::{WriteHint, mapped};
use crate::shard::{
    CATALOG_FORMAT, Cut, Description, ExtentId, Geometry, Manifest, Name, Pack, Placement, Role,
    Shift, crc64, shifted,
};
use crate::store::buffers;
use crate::store::cluster::Cluster;
use crate::store::error::{Error, Result};
use crate::store::progress::Meter;
use crate::store::workers::JobThreads;
use crate::sync::Unpoisoned;

/// The encoders used last: that of the store's code, and that of its small extents.
#[derive(Default)]
pub(in crate::store) struct Encoders(Mutex<Vec<(Code, Arc<Encoder>)>>);

impl Encoders {
    fn get(&self, code: &Code, kernel: Kernel) -> Arc<Encoder> {
        let mut known = self.0.unpoisoned();
        if let Some((_, encoder)) = known.iter().find(|(other, _)| other == code) {
            return Arc::clone(encoder);
        }
        let encoder = Arc::new(Encoder::new(code, kernel));
        known.retain(|(other, _)| other.layout() != code.layout());
        known.push((code.clone(), Arc::clone(&encoder)));
        encoder
    }
}

/// X^T Q_i for every node, arranged over a worker's rows.
///
/// Row `shard * columns + column` holds that stored packet. Content is first copied into the rows,
/// and everything else is computed from that copy, so shards agree with each other and with their
/// checksums even if the source changes.
struct Encoder {
    transform: Transform,
    /// The row of each packet of content: one that stores it as it is, or else an extra row.
    homes: Vec<usize>,
    rows: usize,
}

impl Encoder {
    fn new(code: &Code, kernel: Kernel) -> Self {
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

/// Where the next bytes of an extent come from. Offsets count from the first of them.
#[derive(Clone, Copy)]
pub(in crate::store) enum Content<'a> {
    Memory(&'a [u8]),
    /// From this offset in the file on.
    File(&'a File, &'a Path, u64),
}

#[derive(Default)]
struct Scratch {
    rows: Rows,
    content: Vec<u8>,
}

/// An extent whose shards are being written. A node that fails is taken out of the cluster.
pub(in crate::store) struct Encoding {
    cluster: Arc<Cluster>,
    encoder: Arc<Encoder>,
    placement: Placement,
    sinks: Vec<Sink>,
    /// Its length and checksum are those of the content so far.
    manifest: Manifest,
}

impl Encoding {
    /// Creates the files. `length` is that of the whole content, if it is known. Content that has
    /// no description is a pack.
    pub fn start(
        cluster: &Arc<Cluster>,
        encoders: &Encoders,
        (extent, placement): (ExtentId, &Placement),
        description: Option<Description>,
        length: Option<u64>,
    ) -> Result<Self> {
        let mut manifest = first_manifest(cluster, extent, description, length)?;
        let size = geometry_of(&manifest)?.shard_bytes();
        manifest.length = 0;
        let code = match manifest.plain {
            true => &Code::new(manifest.coding()),
            false => cluster.code(),
        };
        let hint = WriteHint {
            size: length.map(|_| size),
            durable: cluster.nodes.options.sync,
        };
        let sinks = cluster
            .nodes
            .workers
            .ask(placement.shards(), |(number, node)| {
                let (file, shard) = (extent.file(Role::Shard), (number, code.matrix(number.0)));
                cluster
                    .member(node)
                    .write(|node| Sink::create(node, file, &manifest, shard, hint))
            });
        Ok(Self {
            cluster: Arc::clone(cluster),
            encoder: encoders.get(code, cluster.nodes.kernel),
            placement: placement.clone(),
            sinks: sinks.into_iter().flatten().collect(),
            manifest,
        })
    }

    /// Writes all the shards of a pack.
    pub fn write_pack(
        cluster: &Arc<Cluster>,
        encoders: &Encoders,
        pack: Pack,
        placement: &Placement,
        threads: JobThreads<'_>,
    ) -> Result<Manifest> {
        let (extent, content) = (pack.extent, pack.into_content());
        let size = content.len() as u64;
        let mut encoding = Self::start(cluster, encoders, (extent, placement), None, Some(size))?;
        encoding.append(Content::Memory(&content), size, threads, &Meter::default())?;
        encoding.finish()
    }

    /// Says that the content is not all of the object that it was started for, or not its first copy.
    pub fn make_part(&mut self) {
        self.manifest.make_part();
    }

    /// The content so far.
    pub fn length(&self) -> u64 {
        self.manifest.length
    }

    /// The content of one group of stripes.
    pub fn group_bytes(&self) -> Result<u64> {
        let geometry = geometry_of(&self.manifest)?;
        Ok(geometry.group_stripes() * geometry.stripe_bytes())
    }

    /// The whole groups that give each of `threads` a piece, within `most` bytes unless one is longer.
    pub fn bytes_for(&self, threads: JobThreads<'_>, most: u64) -> Result<u64> {
        let geometry = geometry_of(&self.manifest)?;
        let (threads, piece) = threads.for_rows(&geometry, self.encoder.rows);
        let group_bytes = self.group_bytes()?;
        let groups = (threads.size() as u64 * piece).div_ceil(geometry.group_stripes());
        Ok(groups.min(most / group_bytes).max(1) * group_bytes)
    }

    /// Encodes the next `size` bytes. All calls but the last must bring whole groups.
    pub fn append(
        &mut self,
        content: Content<'_>,
        size: u64,
        threads: JobThreads<'_>,
        meter: &Meter,
    ) -> Result<()> {
        let start = self.manifest.length;
        self.manifest.length += size;
        let geometry = geometry_of(&self.manifest)?;
        let stripes = start.div_ceil(geometry.stripe_bytes())..geometry.stripes();
        let (threads, piece) = threads.for_rows(&geometry, self.encoder.rows);
        let checksum = AtomicU64::new(shifted(self.manifest.checksum, size));
        threads.run(
            geometry.pieces(stripes, piece),
            |scratch: &mut Scratch, stripes| {
                let bytes = geometry.content(&stripes);
                let row_bytes = geometry.run_bytes(&stripes) as usize;
                let mut rows = scratch.rows.split(self.encoder.rows, row_bytes)?;
                let range = bytes.start - start..bytes.end - start;
                let mmap = self.cluster.nodes.options.mmap;
                let crc = content.with_bytes(range, mmap, &mut scratch.content, |bytes| {
                    self.encode_piece(&geometry, &stripes, bytes, &mut rows)
                })?;
                checksum.fetch_xor(shifted(crc, geometry.length() - bytes.end), Relaxed);
                self.write_piece(&geometry, &stripes, &rows);
                check_nodes(&self.cluster, &self.placement)?;
                meter.advance(bytes.end - bytes.start)
            },
        )?;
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
        let (encoder, columns) = (&*self.encoder, geometry.columns());
        let (mut crc, mut row_crcs) = (0, Vec::new());
        let step = Shift::by(geometry.packet_bytes(stripes.start));
        let contents = content.chunks(geometry.stripe_bytes() as usize);
        for (stripe, content) in stripes.clone().zip(contents) {
            let packet = geometry.packet(stripes.start, stripe);
            encoder.encode(content, rows, packet.clone())?;
            row_crcs.clear();
            row_crcs.resize(rows.len(), None);
            for sink in &self.sinks {
                for column in 0..columns {
                    let row = sink.number.0.index() * columns + column;
                    let slot = &mut rows[row][geometry.slot(stripes.start, stripe)];
                    row_crcs[row] = Some(sink.seal.stamp(geometry.position(stripe, column), slot));
                }
            }
            // Stamping has already summed most of the content, a packet at a time.
            for (&home, source) in encoder.homes.iter().zip(content.chunks(packet.len())) {
                let copy = &rows[home][packet.start..][..source.len()];
                crc = match copy.len() == packet.len() && copy.len() == step.bytes {
                    true => step.apply(crc) ^ row_crcs[home].unwrap_or_else(|| crc64(copy)),
                    false => shifted(crc, copy.len() as u64) ^ crc64(copy),
                };
            }
        }
        Ok(crc)
    }

    fn write_piece(&self, geometry: &Geometry, stripes: &Range<u64>, rows: &[&mut [u8]]) {
        let (count, columns) = (self.sinks.len(), geometry.columns());
        // One file takes one write at a time. So the workers on two neighbouring pieces begin half
        // the files apart, and each pair of pieces begins one file on from the pair before.
        let piece = (stripes.start / (stripes.end - stripes.start)) as usize;
        let (pair, is_second) = (piece / 2, piece % 2 == 1);
        let first = pair + if is_second { count / 2 } else { 0 };
        for sink in self
            .sinks
            .iter()
            .cycle()
            .skip(first % count.max(1))
            .take(count)
        {
            let own_rows = &rows[sink.number.0.index() * columns..][..columns];
            let write = |(column, row): (usize, &&mut [u8])| {
                sink.write(geometry, (stripes.start, column), row)
            };
            let member = self.cluster.member(self.placement.node_of(sink.number));
            member.write(|_| own_rows.iter().enumerate().try_for_each(write));
        }
    }

    /// Writes the metadata. The extent is then whole, though not yet durable.
    pub fn finish(self) -> Result<Manifest> {
        let (geometry, cluster) = (geometry_of(&self.manifest)?, &self.cluster);
        cluster.nodes.workers.ask(self.sinks, |sink| {
            let member = cluster.member(self.placement.node_of(sink.number));
            member.write(|node| sink.finish(node, &self.manifest, &geometry))
        });
        // A node that failed gets the space back, in case that was what it lacked.
        let shard = self.manifest.extent().file(Role::Shard).to_string();
        let holders = self
            .placement
            .nodes()
            .iter()
            .map(|&node| cluster.member(node));
        let failed = holders.filter(|m| m.has_failed());
        (cluster.nodes.workers).ask(failed, |m| m.permitted().map(|node| node.remove(&shard)));
        check_nodes(cluster, &self.placement)?;
        Ok(self.manifest)
    }
}

/// Fails as soon as the extent could no longer be committed.
fn check_nodes(cluster: &Cluster, placement: &Placement) -> Result<()> {
    cluster.check_quorum(false)?;
    cluster.check_gaps(placement, &[], false)
}

fn first_manifest(
    cluster: &Cluster,
    extent: ExtentId,
    description: Option<Description>,
    length: Option<u64>,
) -> Result<Manifest> {
    let (layout, packet) = (cluster.layout(), cluster.nodes.options.packet_bytes);
    let pack = description.is_none();
    let cut_for = |layout| match pack {
        true => Cut::for_pack(layout, packet),
        false => Cut::new(layout, packet),
    };
    let invalid = || Error::invalid("the packet size is out of range");
    let stripe_bytes = layout.file_packets() * cut_for(layout).ok_or_else(invalid)?.packet;
    let is_small = length.is_some_and(|length| length < stripe_bytes as u64);
    let coding = if is_small {
        layout.for_small_extents()
    } else {
        layout
    };
    let nameless = || Name::new(b"pack").map(Description::bare);
    Ok(Manifest {
        format: CATALOG_FORMAT,
        store: cluster.nodes.id,
        layout,
        plain: coding != layout,
        version: extent.version,
        pack,
        part: false,
        description: description.or_else(nameless).ok_or_else(invalid)?,
        cut: cut_for(coding).ok_or_else(invalid)?,
        length: length.unwrap_or(0),
        checksum: 0,
    })
}

fn geometry_of(manifest: &Manifest) -> Result<Geometry> {
    manifest.geometry().ok_or_else(|| {
        let (name, most) = (&manifest.description.name, Geometry::MAX_LENGTH);
        Error::invalid(format!("{name:?} is longer than the limit of {most} bytes"))
    })
}

impl Content<'_> {
    /// Without its first `bytes`.
    pub fn after(self, bytes: u64) -> Self {
        match self {
            Self::Memory(all) => Self::Memory(&all[bytes as usize..]),
            Self::File(file, path, start) => Self::File(file, path, start + bytes),
        }
    }

    /// Calls `read` with the bytes in `range`, a second time if a memory map gave way under it.
    fn with_bytes<T>(
        self,
        range: Range<u64>,
        mmap: bool,
        buffer: &mut Vec<u8>,
        mut read: impl FnMut(&[u8]) -> Result<T>,
    ) -> Result<T> {
        let (file, path, range) = match self {
            Self::Memory(bytes) => return read(&bytes[range.start as usize..range.end as usize]),
            Self::File(file, path, start) => (file, path, start + range.start..start + range.end),
        };
        if mmap && let Some(result) = mapped::with_window(file, range.clone(), &mut read) {
            return result;
        }
        read_source(file, path, range, buffer)?;
        read(buffer)
    }
}

/// Makes `buffer` the bytes in `range` of a file that is being stored.
fn read_source(file: &File, path: &Path, range: Range<u64>, buffer: &mut Vec<u8>) -> Result<()> {
    buffers::resize(buffer, range.end - range.start)?;
    file.read_exact_at(buffer, range.start)
        .map_err(|error| match error.kind() {
            std::io::ErrorKind::UnexpectedEof => Error::SourceChanged {
                path: path.to_owned(),
            },
            _ => Error::io(format_args!("read {}", path.display()))(error),
        })
}
