//! Reading an object's content from each kind of source.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::options::{PutOptions, Source};
use super::stage::{Stage, Staged, StagedContent};
use super::stream::Stream;
use crate::node::system;
use crate::shard::{crc64, shifted};
use crate::store::error::{Error, Result};
use crate::store::extent::Content;

impl Stage {
    pub fn take_in(mut self, source: Source<'_>, options: &PutOptions) -> Result<Staged> {
        match source {
            Source::File(path) => {
                let file = system::open_to_read(path).map_err(unreadable(path))?;
                self.take_in_opened(file, path, options)
            }
            Source::Bytes(bytes) if self.is_packed(bytes.len() as u64) => {
                self.in_memory(bytes.to_vec())
            }
            Source::Bytes(bytes) => self.in_extents(Content::Memory(bytes), bytes.len() as u64),
            Source::Reader(reader) => {
                self.begin()?;
                Stream::new(self).read_all(reader, "read the input")
            }
        }
    }

    /// A regular file that only grows meanwhile is stored as it was. Any other change is an error.
    pub fn take_in_opened(
        mut self,
        mut file: File,
        path: &Path,
        options: &PutOptions,
    ) -> Result<Staged> {
        let before = file.metadata().map_err(unreadable(path))?;
        let regular = Some(&before).filter(|metadata| metadata.is_file());
        self.entry = options.describe(self.entry.name().clone(), regular)?;
        let meter = self.writing.meter.clone();
        let staged = match regular.map(Metadata::len) {
            // Pipes and devices have no size, and files under /proc claim to be empty.
            None | Some(0) => {
                if regular.is_none() {
                    self.begin()?;
                }
                Stream::new(self).read_all(&mut file, &format!("read {}", path.display()))?
            }
            // Files under /sys claim to be a page long, so fewer bytes may come.
            Some(size) if self.is_packed(size) => {
                let mut bytes = Vec::with_capacity(size as usize);
                (&file)
                    .take(size)
                    .read_to_end(&mut bytes)
                    .map_err(unreadable(path))?;
                self.in_memory(bytes)?
            }
            Some(size) => {
                let content = Content::File {
                    file: &file,
                    path,
                    start: 0,
                };
                self.in_extents(content, size)?
            }
        };
        let after = file.metadata().map_err(unreadable(path))?;
        let state = |metadata: &Metadata| (metadata.len(), metadata.modified().ok());
        if regular.is_none() || state(&before) == state(&after) {
            return Ok(staged);
        }
        let size = match &staged.content {
            StagedContent::Memory(bytes) => bytes.len() as u64,
            StagedContent::Extents(_) => staged.entry.size(),
        };
        let has_only_grown = after.len() > before.len() && size >= before.len() && {
            let again = checksum_of_start(&file, size, || meter.advance(0));
            again.map_err(unreadable(path))? == Some(staged.entry.checksum)
        };
        if !has_only_grown {
            let path = path.to_owned();
            return Err(Error::SourceChanged { path });
        }
        Ok(staged)
    }
}

/// The CRC of a file's first `size` bytes, unless it has fewer. An error from
/// `check_cancelled`, which is called after each read, ends it.
pub(crate) fn checksum_of_start(
    file: &File,
    size: u64,
    check_cancelled: impl Fn() -> Result<()>,
) -> io::Result<Option<u64>> {
    const PIECE: u64 = 256 << 10;
    let mut buffer = vec![0; size.min(PIECE) as usize];
    let mut checksum = 0;
    for offset in (0..size).step_by(PIECE as usize) {
        let piece = &mut buffer[..PIECE.min(size - offset) as usize];
        match file.read_exact_at(piece, offset) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
            read => read?,
        }
        checksum = shifted(checksum, piece.len() as u64) ^ crc64(piece);
        check_cancelled()?;
    }
    Ok(Some(checksum))
}

fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::io(format_args!("read {}", path.display()))(cause)
}
