//! Writing an object to a file.

use std::fs::File;
use std::io::IoSlice;
use std::ops::RangeBounds;

use super::object::Object;
use crate::node::system;
use crate::store::error::{Error, Result};

impl Object {
    /// Writes the bytes in `range` to the start of `file`, from several threads, and returns how
    /// many. The file must be a regular one, not open for appending, and is not synced.
    pub fn write_to_file(&self, range: impl RangeBounds<u64>, file: &File) -> Result<u64> {
        let range = self.bound(range)?;
        let failed = || Error::io("write the output");
        system::reserve(file, range.end - range.start).map_err(failed())?;
        self.for_each_piece(range, |offset, parts| {
            let mut slices = Vec::from_iter(parts.iter().map(|part| IoSlice::new(part)));
            system::write_slices_at(file, offset, &mut slices).map_err(failed())?;
            if self.syncs() {
                let size = parts.iter().map(|part| part.len() as u64).sum();
                system::flush_and_evict(file, offset, size);
            }
            Ok(())
        })
    }
}
