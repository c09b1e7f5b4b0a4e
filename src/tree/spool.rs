//! A list of names that may be too long for memory.

use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};

use tempfile::SpooledTempFile;

use crate::{Error, Result};

/// A longer list goes to a temporary file.
const IN_MEMORY: usize = 8 << 20;

/// All names are added before any is read.
pub(super) struct Spool {
    file: SpooledTempFile,
    length: u64,
}

impl Default for Spool {
    fn default() -> Self {
        Self {
            file: SpooledTempFile::new(IN_MEMORY),
            length: 0,
        }
    }
}

impl Spool {
    /// Adds a name, and returns its position.
    pub fn push(&mut self, name: &[u8]) -> Result<u64> {
        let position = self.length;
        let record = [&(name.len() as u32).to_le_bytes(), name].concat();
        self.file.write_all(&record).map_err(failed)?;
        self.length += record.len() as u64;
        Ok(position)
    }

    pub fn name_at(&mut self, position: u64) -> Result<Vec<u8>> {
        self.file.seek(SeekFrom::Start(position)).map_err(failed)?;
        read_name(&mut self.file).map_err(failed)
    }

    pub fn for_each(&mut self, mut each: impl FnMut(Vec<u8>) -> Result<()>) -> Result<()> {
        self.file.rewind().map_err(failed)?;
        let mut records = BufReader::new(&mut self.file).take(self.length);
        while records.limit() > 0 {
            each(read_name(&mut records).map_err(failed)?)?;
        }
        Ok(())
    }
}

fn read_name(records: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    records.read_exact(&mut length)?;
    let mut name = vec![0; u32::from_le_bytes(length) as usize];
    records.read_exact(&mut name).map(|()| name)
}

fn failed(cause: io::Error) -> Error {
    Error::io(format_args!(
        "keep a list of names in {}",
        std::env::temp_dir().display()
    ))(cause)
}
