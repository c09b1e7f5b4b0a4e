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
    input_rows: Vec<usize>,
    rows: usize,
}

impl Encoder {
    fn new(code: &Code, kernel: Kernel) -> Self {
        let transform = code.encoder(kernel);
        let mut rows = transform.outputs();
        let row_of = |input: usize| {
            let stored =
                (0..transform.outputs()).find(|&row| transform.copy_of(row) == Some(input));
            stored.unwrap_or_else(|| {
                rows += 1;
                rows - 1
            })
        };
        Self {
            input_rows: (0..transform.inputs()).map(row_of).collect(),
            transform,
            rows,
        }
    }

    /// Fills `packet` of every row from one stripe's `content`.
    fn encode(&self, content: &[u8], rows: &mut [&mut [u8]], packet: Range<usize>) -> Result<()> {
        let mut packets = Vec::from_iter(rows.iter_mut().map(|row| Some(&mut row[packet.clone()])));
        let mut sources = content.chunks(packet.len());
        let mut inputs: Vec<&[u8]> = Vec::with_capacity(self.input_rows.len());
        for input in self
            .input_rows
            .iter()
            .filter_map(|&row| packets[row].take())
        {
            let source = sources.next().unwrap_or_default();
            let (filled, padding) = input.split_at_mut(source.len());
            filled.copy_from_slice(source);
            padding.fill(0);
            inputs.push(input);
        }
        let mut outputs = Vec::with_capacity(self.transform.computed());
        for (row, packet) in packets.into_iter().enumerate() {
            // The rows of the inputs have been taken, and are filled already.
            let Some(packet) = packet else { continue };
            match self.transform.copy_of(row) {
                Some(input) => packet.copy_from_slice(inputs[input]),
                None => outputs.push(packet),
            }
        }
        Ok(self.transform.apply_computed(&inputs, &mut outputs)?)
    }
}

/// Where the next bytes of an extent come from. Offsets count from the first of them.
#[derive(Clone, Copy)]
pub(in crate::store) enum Content<'a> {
    Memory(&'a [u8]),
    /// All of a file from the offset `start` on.
    File {
        file: &'a File,
        path: &'a Path,
        start: u64,
    },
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
        extent: ExtentId,
        placement: &Placement,
        description: Option<Description>,
        length: Option<u64>,
    ) -> Result<Self> {
        let mut manifest = first_manifest(cluster, extent, description, length)?;
        let size = geometry_of(&manifest)?.shard_bytes();
        manifest.length = 0;
        let code = if manifest.plain {
            &Code::new(manifest.coding())
        } else {
            cluster.code()
        };
        let hint = WriteHint {
            size: length.map(|_| size),
            durable: cluster.nodes.options.sync,
        };
        let file = extent.file(Role::Shard);
        let workers = &cluster.nodes.workers;
        let sinks = workers.ask(placement.shards(), |(number, node)| {
            let shard = (number, code.matrix(number.0));
            let member = cluster.member(node);
            member.write(|node| Sink::create(node, file, &manifest, shard, hint))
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
        let extent = pack.extent;
        let content = pack.into_content();
        let size = content.len() as u64;
        let mut encoding = Self::start(cluster, encoders, extent, placement, None, Some(size))?;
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

    /// How many bytes to append at a time so that each of `threads` gets a piece. It is a whole
    /// number of groups: at least one, and otherwise no more than fit in `most` bytes.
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
                let row_bytes = geometry.row_bytes(&stripes) as usize;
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
        let encoder = &*self.encoder;
        let columns = geometry.columns();
        let mut crc = 0;
        let mut row_crcs = Vec::new();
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
            for (&row, source) in encoder.input_rows.iter().zip(content.chunks(packet.len())) {
                let copy = &rows[row][packet.start..][..source.len()];
                let is_full_packet = copy.len() == packet.len() && copy.len() == step.bytes;
                crc = if is_full_packet {
                    step.apply(crc) ^ row_crcs[row].unwrap_or_else(|| crc64(copy))
                } else {
                    shifted(crc, copy.len() as u64) ^ crc64(copy)
                };
            }
        }
        Ok(crc)
    }

    fn write_piece(&self, geometry: &Geometry, stripes: &Range<u64>, rows: &[&mut [u8]]) {
        let count = self.sinks.len();
        let columns = geometry.columns();
        // One file takes one write at a time. So the workers on two neighbouring pieces begin half
        // the files apart, and each pair of pieces begins one file on from the pair before.
        let piece = (stripes.start / (stripes.end - stripes.start)) as usize;
        let pair = piece / 2;
        let is_second = piece % 2 == 1;
        let first = pair + if is_second { count / 2 } else { 0 };
        let from_first = self.sinks.iter().cycle().skip(first % count.max(1));
        for sink in from_first.take(count) {
            let own_rows = &rows[sink.number.0.index() * columns..][..columns];
            let write = |(column, row): (usize, &&mut [u8])| {
                sink.write(geometry, stripes.start, column, row)
            };
            let member = self.cluster.member(self.placement.node_of(sink.number));
            member.write(|_| own_rows.iter().enumerate().try_for_each(write));
        }
    }

    /// Writes the metadata. The extent is then whole, though not yet durable.
    pub fn finish(self) -> Result<Manifest> {
        let geometry = geometry_of(&self.manifest)?;
        let cluster = &self.cluster;
        let workers = &cluster.nodes.workers;
        workers.ask(self.sinks, |sink| {
            let member = cluster.member(self.placement.node_of(sink.number));
            member.write(|node| sink.finish(node, &self.manifest, &geometry))
        });
        // A node that failed gets the space back, in case that was what it lacked.
        let shard = self.manifest.extent().file(Role::Shard).to_string();
        let nodes = self.placement.nodes();
        let holders = nodes.iter().map(|&node| cluster.member(node));
        let failed = holders.filter(|member| member.has_failed());
        workers.ask(failed, |member| {
            member.permitted().map(|node| node.remove(&shard))
        });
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
    let layout = cluster.layout();
    let packet = cluster.nodes.options.packet_bytes;
    let pack = description.is_none();
    let cut_for = |layout| {
        if pack {
            Cut::for_pack(layout, packet)
        } else {
            Cut::new(layout, packet)
        }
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
        let name = &manifest.description.name;
        let most = Geometry::MAX_LENGTH;
        Error::invalid(format!("{name:?} is longer than the limit of {most} bytes"))
    })
}

impl Content<'_> {
    /// Without its first `bytes`.
    pub fn after(self, bytes: u64) -> Self {
        match self {
            Self::Memory(all) => Self::Memory(&all[bytes as usize..]),
            Self::File { file, path, start } => Self::File {
                file,
                path,
                start: start + bytes,
            },
        }
    }

    /// Calls `read` with the bytes in `range`, and a second time if reading through a memory map failed.
    fn with_bytes<T>(
        self,
        range: Range<u64>,
        mmap: bool,
        buffer: &mut Vec<u8>,
        mut read: impl FnMut(&[u8]) -> Result<T>,
    ) -> Result<T> {
        let (file, path, range) = match self {
            Self::Memory(bytes) => return read(&bytes[range.start as usize..range.end as usize]),
            Self::File { file, path, start } => {
                (file, path, start + range.start..start + range.end)
            }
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
