//! Checking and combining stored packets: the work a helper does beside its disk.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::LazyLock;

use lrrc_kernels::{Kernel, PreparedMatrix};

use super::NodeFile;
use crate::shard::{Geometry, Seal};

const CACHED_BYTES: usize = 256 << 10;
const CACHE_LINE: usize = 64;

/// The kernel of this process: the one `LRRC_KERNEL` names, or else the fastest.
pub(crate) fn kernel() -> Result<Kernel, lrrc_kernels::Error> {
    static KERNEL: LazyLock<Result<Kernel, lrrc_kernels::Error>> = LazyLock::new(Kernel::from_env);
    KERNEL.clone()
}

/// Some stripes of a shard, and a coefficient for each of its columns: the paper's b.
///
/// A node that forwards work to another machine sends [`to_bytes`](Self::to_bytes), and the far
/// side passes the result of [`from_bytes`](Self::from_bytes) to its own [`NodeFile`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PacketRequest {
    geometry: Geometry,
    seal: Seal,
    stripes: Range<u64>,
    coefficients: Vec<u8>,
}

/// The slots of one column for the stripes of a request, which lie end to end in the shard.
struct ColumnRun {
    column: usize,
    offset: u64,
}

impl PacketRequest {
    /// `stripes` must not be empty or cross a group. Columns with a zero coefficient are not read.
    pub(crate) fn new(
        geometry: Geometry,
        seal: Seal,
        stripes: Range<u64>,
        coefficients: &[u8],
    ) -> Self {
        Self {
            geometry,
            seal,
            stripes,
            coefficients: coefficients.to_vec(),
        }
    }

    /// The size of the combination. At most 2 MiB.
    pub fn output_bytes(&self) -> usize {
        self.geometry.row_bytes(&self.stripes) as usize
    }

    /// The request in at most 104 bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let words = [self.seal.0, self.stripes.start, self.stripes.end];
        let words = words.into_iter().chain(self.geometry.to_words());
        let bytes = words.flat_map(u64::to_le_bytes);
        bytes.chain(self.coefficients.iter().copied()).collect()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, checking every size.
    pub fn from_bytes(bytes: &[u8]) -> io::Result<Self> {
        Self::parse(bytes)
            .ok_or_else(|| io::Error::new(ErrorKind::InvalidData, "malformed packet request"))
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let (words, coefficients) = bytes.split_first_chunk::<72>()?;
        let (words, _) = words.as_chunks();
        let [seal, start, end, geometry @ ..]: [u64; 9] =
            std::array::from_fn(|i| u64::from_le_bytes(words[i]));
        let geometry = Geometry::from_words(geometry)?;
        let valid = start < end.min(geometry.stripes())
            && end <= geometry.group_of(start).end
            && coefficients.len() == geometry.columns()
            && coefficients.iter().any(|&coefficient| coefficient != 0);
        valid.then(|| Self::new(geometry, Seal(seal), start..end, coefficients))
    }

    /// Bytes that the node reads from its storage to answer.
    pub(crate) fn stored_bytes(&self) -> u64 {
        (self.column_runs().count() * self.output_bytes()) as u64
    }

    /// The column runs to read, in the order of the file. Each is `output_bytes` long.
    fn column_runs(&self) -> impl Iterator<Item = ColumnRun> {
        let columns = (0..self.coefficients.len()).filter(|&column| self.coefficients[column] != 0);
        columns.map(|column| ColumnRun {
            column,
            offset: self.geometry.offset(self.stripes.start, column),
        })
    }

    /// Where the runs begin, if there are several and they lie end to end.
    fn joined_runs(&self) -> Option<u64> {
        let first = self.column_runs().next()?;
        let last = self.column_runs().skip(1).last()?;
        let span = last.offset - first.offset + self.output_bytes() as u64;
        (span == self.stored_bytes()).then_some(first.offset)
    }

    /// Passes on a node's list of bad packets if it names only packets that were asked for.
    pub(crate) fn vouch(&self, bad: Vec<u64>) -> io::Result<Vec<u64>> {
        let asked = |&position: &u64| {
            let (stripe, column) = self.geometry.place(position);
            self.stripes.contains(&stripe) && self.coefficients[column] != 0
        };
        if bad.iter().all(asked) {
            Ok(bad)
        } else {
            Err(io::Error::other(
                "the node spoke of packets that were not asked for",
            ))
        }
    }

    /// Whether the combination is one column as it is stored.
    fn is_copy(&self) -> bool {
        self.factors().eq([1])
    }

    fn factors(&self) -> impl Iterator<Item = u8> {
        self.coefficients.iter().copied().filter(|&b| b != 0)
    }

    pub(super) fn combine<F>(&self, file: &F, output: &mut [u8]) -> io::Result<Vec<u64>>
    where
        F: NodeFile + ?Sized,
    {
        if self.is_copy() {
            self.read_runs(file, output)?;
            return Ok(self.check_runs(&[output]));
        }
        self.with_runs(file, |runs| self.combine_runs(runs, output))?
    }

    pub(super) fn check<F: NodeFile + ?Sized>(&self, file: &F) -> io::Result<Vec<u64>> {
        self.with_runs(file, |runs| self.check_runs(runs))
    }

    /// The request cut into parts whose packets stay in cache from their read to their use, each
    /// with its place in the output. For files that are near, where a read costs little.
    pub(super) fn parts(&self) -> impl Iterator<Item = (Self, Range<usize>)> {
        let most = CACHED_BYTES / self.column_runs().count().max(1) / self.geometry.stride();
        let pieces = self.geometry.pieces(self.stripes.clone(), most as u64);
        pieces.map(|stripes| {
            let start = self.geometry.slot(self.stripes.start, stripes.start).start;
            let part = Self::new(self.geometry, self.seal, stripes, &self.coefficients);
            let place = start..start + part.output_bytes();
            (part, place)
        })
    }

    /// The positions of the bad packets in `runs`.
    fn check_runs(&self, runs: &[&[u8]]) -> Vec<u64> {
        let stripes = self.stripes.clone();
        stripes
            .flat_map(|stripe| self.bad_in(runs, stripe))
            .collect()
    }

    /// Combines `runs` into `output`, and returns the positions of their bad packets.
    fn combine_runs(&self, runs: &[&[u8]], output: &mut [u8]) -> io::Result<Vec<u64>> {
        let factors: Vec<u8> = self.factors().collect();
        let matrix = kernel()
            .and_then(|kernel| PreparedMatrix::new(kernel, 1, factors.len(), &factors))
            .map_err(io::Error::other)?;
        let mut bad = Vec::new();
        for stripe in self.stripes.clone() {
            let packet = self.geometry.packet(self.stripes.start, stripe);
            let inputs: Vec<&[u8]> = runs.iter().map(|run| &run[packet.clone()]).collect();
            matrix
                .apply(&inputs, &mut [&mut output[packet]])
                .map_err(io::Error::other)?;
            bad.extend(self.bad_in(runs, stripe));
        }
        Ok(bad)
    }

    fn bad_in(&self, runs: &[&[u8]], stripe: u64) -> impl Iterator<Item = u64> {
        let slot = self.geometry.slot(self.stripes.start, stripe);
        self.column_runs()
            .zip(runs)
            .filter_map(move |(run, bytes)| {
                let position = self.geometry.position(stripe, run.column);
                (!self.seal.holds(position, &bytes[slot.clone()])).then_some(position)
            })
    }

    fn with_runs<F, T>(&self, file: &F, work: impl FnOnce(&[&[u8]]) -> T) -> io::Result<T>
    where
        F: NodeFile + ?Sized,
    {
        thread_local!(static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        // Taken, not borrowed: a node's `read_at` may itself read from a store.
        let mut scratch = SCRATCH.take();
        let size = self.stored_bytes() as usize;
        scratch.resize(scratch.len().max(size + CACHE_LINE), 0);
        let skip = scratch.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        let aligned = &mut scratch[skip..][..size];
        self.read_runs(file, aligned)?;
        let runs: Vec<&[u8]> = aligned.chunks(self.output_bytes()).collect();
        let result = work(&runs);
        SCRATCH.set(scratch);
        Ok(result)
    }

    /// Reads the runs one after the other into `buffer`. A slot that cannot be read is zeroed and
    /// so fails its check: a bad sector or a cut-off end costs only the packets in it.
    fn read_runs<F: NodeFile + ?Sized>(&self, file: &F, buffer: &mut [u8]) -> io::Result<()> {
        if let Some(offset) = self.joined_runs()
            && self.read_slots(file, offset, buffer)?
        {
            return Ok(());
        }
        let run_buffers = buffer.chunks_mut(self.output_bytes());
        for (run, bytes) in self.column_runs().zip(run_buffers) {
            if self.read_slots(file, run.offset, bytes)? {
                continue;
            }
            for stripe in self.stripes.clone() {
                let slot = self.geometry.slot(self.stripes.start, stripe);
                let offset = run.offset + slot.start as u64;
                if !self.read_slots(file, offset, &mut bytes[slot.clone()])? {
                    bytes[slot].fill(0);
                }
            }
        }
        Ok(())
    }

    /// Reads the slots at `offset`, whose first bytes may have been moved to the end of the file.
    /// Returns whether all of them could be read.
    fn read_slots<F>(&self, file: &F, offset: u64, bytes: &mut [u8]) -> io::Result<bool>
    where
        F: NodeFile + ?Sized,
    {
        let [(moved_offset, moved_size), (rest_offset, _)] =
            self.geometry.file_ranges(offset, bytes.len());
        let (moved, rest) = bytes.split_at_mut(moved_size);
        Ok(try_read(file, moved_offset, moved)? && try_read(file, rest_offset, rest)?)
    }
}

/// Returns whether `bytes` could be filled. Fails only if no other read of `file` would succeed.
fn try_read<F: NodeFile + ?Sized>(file: &F, offset: u64, bytes: &mut [u8]) -> io::Result<bool> {
    if bytes.is_empty() {
        return Ok(true);
    }
    if offset + bytes.len() as u64 > file.size() {
        return Ok(false);
    }
    match file.read_at(offset, bytes) {
        Err(error) if ends_the_file(&error) => Err(error),
        result => Ok(result.is_ok()),
    }
}

/// Whether an error speaks of the whole file or node, so that asking for other bytes is pointless.
fn ends_the_file(error: &io::Error) -> bool {
    is_lost_link(error)
        || matches!(
            error.kind(),
            ErrorKind::NotFound | ErrorKind::PermissionDenied
        )
}

/// Whether an error says that the way to a node is cut.
pub(crate) fn is_lost_link(error: &io::Error) -> bool {
    use ErrorKind::*;
    matches!(
        error.kind(),
        TimedOut
            | NotConnected
            | ConnectionRefused
            | ConnectionReset
            | ConnectionAborted
            | BrokenPipe
            | HostUnreachable
            | NetworkUnreachable
            | NetworkDown
            | StaleNetworkFileHandle
    )
}
