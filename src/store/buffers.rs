//! Buffers whose size comes from a caller or from stored data, so that getting one can fail.

use std::io;

use super::error::{Error, Result};

/// `size` zeros, whose pages are not touched.
pub(crate) fn zeroed(size: u64) -> Result<Vec<u8>> {
    let length = usize::try_from(size).unwrap_or(usize::MAX);
    bytemuck::try_zeroed_vec(length).map_err(|()| out_of_memory(size))
}

/// Makes `buffer` hold `size` bytes, of which the new ones are zeros.
pub(crate) fn resize(buffer: &mut Vec<u8>, size: u64) -> Result<()> {
    let length = usize::try_from(size).unwrap_or(usize::MAX);
    let more = length.saturating_sub(buffer.len());
    buffer.try_reserve(more).map_err(|_| out_of_memory(size))?;
    buffer.resize(length, 0);
    Ok(())
}

fn out_of_memory(size: u64) -> Error {
    Error::io(format!("hold {size} bytes in memory"))(io::ErrorKind::OutOfMemory.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_that_no_machine_has_is_an_error() {
        for size in [1 << 60, u64::MAX] {
            for error in [zeroed(size).err(), resize(&mut vec![1], size).err()] {
                let kind = io::Error::from(error.unwrap()).kind();
                assert_eq!(kind, io::ErrorKind::OutOfMemory);
            }
        }
    }
}
