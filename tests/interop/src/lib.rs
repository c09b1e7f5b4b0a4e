//! What the tests and examples of this package share. They live apart from `lrrc` because their
//! dependencies are slow to build. This package uses only `lrrc`'s public API.

pub mod parquet;
pub mod server;

/// Bytes that differ for each seed and from place to place.
pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut state = seed.wrapping_mul(0x9E37_79B9_7F4A_7C15) | 1;
    let mut bytes = vec![0; size];
    for chunk in bytes.chunks_mut(8) {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        chunk.copy_from_slice(&state.to_le_bytes()[..chunk.len()]);
    }
    bytes
}
