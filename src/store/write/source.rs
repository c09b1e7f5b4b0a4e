//! Reading an object's content from each kind of source.

use std::fs::{File, Metadata};
use std::path::Path;

use super::options::{PutOptions, Source};
use super::stage::{Stage, Staged};
use super::stream::Stream;
use crate::store::error::{Error, Result};
use crate::store::extent::{Content, read_source};

impl Stage {
    pub fn take_in(mut self, source: Source<'_>, options: &PutOptions) -> Result<Staged> {
        match source {
            Source::File(path) => self.take_in_file(path, options),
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

    fn take_in_file(mut self, path: &Path, options: &PutOptions) -> Result<Staged> {
        let unreadable = |cause| Error::io(format_args!("read {}", path.display()))(cause);
        let mut file = File::open(path).map_err(unreadable)?;
        let before = file.metadata().map_err(unreadable)?;
        let regular = Some(&before).filter(|metadata| metadata.is_file());
        self.entry = options.describe(self.entry.name().clone(), regular)?;
        let staged = match regular.map(Metadata::len) {
            // Pipes and devices have no size, and files under /proc claim to be empty.
            None | Some(0) => {
                if regular.is_none() {
                    self.begin()?;
                }
                Stream::new(self).read_all(&mut file, &format!("read {}", path.display()))?
            }
            Some(size) if self.is_packed(size) => {
                let mut bytes = Vec::new();
                read_source(&file, path, 0..size, &mut bytes)?;
                self.in_memory(bytes)?
            }
            Some(size) => self.in_extents(Content::File(&file, path, 0), size)?,
        };
        let after = file.metadata().map_err(unreadable)?;
        let state = |metadata: &Metadata| (metadata.len(), metadata.modified().ok());
        if regular.is_some() && state(&before) != state(&after) {
            let path = path.to_owned();
            return Err(Error::SourceChanged { path });
        }
        Ok(staged)
    }
}
