//! The bytes that are measured: random, the same every time, and never held whole.

use std::io::{self, Read};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

const CHUNK: u64 = 1 << 20;

pub fn random() -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(1)
}

/// `size` bytes, in pieces.
pub fn chunks(size: u64) -> impl Iterator<Item = Vec<u8>> {
    let mut random = random();
    (0..size).step_by(CHUNK as usize).map(move |offset| {
        let mut chunk = vec![0; CHUNK.min(size - offset) as usize];
        random.fill_bytes(&mut chunk);
        chunk
    })
}

/// Whether `reader` gives just those bytes.
pub fn is_in(mut reader: impl Read, size: u64) -> io::Result<bool> {
    let mut found = Vec::new();
    for expected in chunks(size) {
        found.clear();
        reader.by_ref().take(CHUNK).read_to_end(&mut found)?;
        if found != expected {
            return Ok(false);
        }
    }
    Ok(reader.read(&mut [0])? == 0)
}
