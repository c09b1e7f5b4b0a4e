//! Frames: a header that is checked before anything is allocated, and a checked body.

use std::io::{self, BufRead, ErrorKind, Read};

use crate::shard::{crc64, crc64_of_parts};

pub(super) const HEADER: usize = 24;
/// The most file bytes in one frame, which is also the size of the largest combination.
pub(super) const MAX_DATA: usize = 2 << 20;
/// The longest body: room for the largest combination and for the positions of all its packets.
pub(super) const MAX_BODY: usize = MAX_DATA + (64 << 10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub kind: u8,
    /// The request that this frame is, or belongs to.
    pub id: u64,
    /// Bytes in the body. At most [`MAX_BODY`].
    pub length: usize,
    checksum: u64,
}

impl Header {
    /// The header of a frame whose body is `parts`, one after the other.
    pub fn encode(kind: u8, id: u64, parts: &[&[u8]]) -> [u8; HEADER] {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        debug_assert!(length <= MAX_BODY);
        let mut bytes = [0; HEADER];
        bytes[0] = kind;
        bytes[1..4].copy_from_slice(&length.to_le_bytes()[..3]);
        bytes[4..12].copy_from_slice(&id.to_le_bytes());
        bytes[12..20].copy_from_slice(&crc64_of_parts(parts).to_le_bytes());
        let check = crc64(&bytes[..20]).to_le_bytes();
        bytes[20..].copy_from_slice(&check[..4]);
        bytes
    }

    /// `None` if the stream ends between two frames.
    pub fn read(input: &mut impl BufRead) -> io::Result<Option<Self>> {
        let mut bytes = [0; HEADER];
        match input.read_exact(&mut bytes[..1]) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
            result => result?,
        }
        fill(input, &mut bytes[1..])?;
        if bytes[20..] != crc64(&bytes[..20]).to_le_bytes()[..4] {
            return Err(malformed("a frame's header fails its checksum"));
        }
        let length =
            usize::from(bytes[1]) | usize::from(bytes[2]) << 8 | usize::from(bytes[3]) << 16;
        if length > MAX_BODY {
            return Err(malformed(format!(
                "a frame has {length} bytes, and the limit is {MAX_BODY}"
            )));
        }
        let word = |at: usize| u64::from_le_bytes(std::array::from_fn(|i| bytes[at + i]));
        Ok(Some(Self {
            kind: bytes[0],
            id: word(4),
            length,
            checksum: word(12),
        }))
    }

    /// Reads the body into `body`, which is `length` bytes long.
    pub fn read_body(&self, input: &mut impl Read, body: &mut [u8]) -> io::Result<()> {
        fill(input, body)?;
        if crc64(body) == self.checksum {
            Ok(())
        } else {
            Err(malformed("a frame's body fails its checksum"))
        }
    }
}

fn fill(input: &mut impl Read, bytes: &mut [u8]) -> io::Result<()> {
    input.read_exact(bytes).map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof => io::Error::new(error.kind(), "the stream ends within a frame"),
        _ => error,
    })
}

/// A whole frame.
pub(super) fn encode(kind: u8, id: u64, body: &[u8]) -> Vec<u8> {
    [&Header::encode(kind, id, &[body]), body].concat()
}

pub(super) fn malformed(what: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what.into())
}

/// A stream that tells of every arrival, since a large frame on a slow link must not look like
/// silence.
pub(super) struct Observed<R, F> {
    pub stream: R,
    pub on_read: F,
}

impl<R: Read, F: FnMut()> Read for Observed<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        (self.on_read)();
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(mut bytes: &[u8]) -> io::Result<(u8, u64, Vec<u8>)> {
        let header = Header::read(&mut bytes)?.ok_or(ErrorKind::UnexpectedEof)?;
        let mut body = vec![0; header.length];
        header.read_body(&mut bytes, &mut body)?;
        Ok((header.kind, header.id, body))
    }

    #[test]
    fn every_flipped_bit_and_every_cut_is_caught() {
        let frame = encode(7, 9, b"some bytes");
        assert_eq!(decode(&frame).unwrap(), (7, 9, b"some bytes".to_vec()));
        for bit in 0..frame.len() * 8 {
            let mut bad = frame.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(decode(&bad).unwrap_err().kind(), ErrorKind::InvalidData);
            assert!(decode(&frame[..bit / 8]).is_err());
        }
    }

    #[test]
    fn a_length_over_the_limit_is_refused_even_with_a_right_checksum() {
        let mut bytes = Header::encode(1, 1, &[]);
        bytes[1..4].copy_from_slice(&(MAX_BODY + 1).to_le_bytes()[..3]);
        let check = crc64(&bytes[..20]).to_le_bytes();
        bytes[20..].copy_from_slice(&check[..4]);
        let error = Header::read(&mut &bytes[..]).unwrap_err();
        assert!(error.to_string().contains("limit"), "{error}");
    }
}
