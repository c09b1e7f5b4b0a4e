//! A reference that shares nothing with the crate, and buffers that notice a stray access.

#[cfg(unix)]
pub mod guarded;

use std::array;
use std::sync::LazyLock;

/// Multiplies by shifts and XORs, modulo x^8 + x^4 + x^3 + x^2 + 1.
pub fn multiply(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        if b & 1 == 1 {
            product ^= a;
        }
        a = (a << 1) ^ if a & 0x80 == 0 { 0 } else { 0x1d };
        b >>= 1;
    }
    product
}

/// The combination of `inputs`, each `len` bytes long, with the coefficients in `row`.
pub fn combine(row: &[u8], inputs: &[&[u8]], len: usize) -> Vec<u8> {
    static PRODUCTS: LazyLock<Vec<[u8; 256]>> = LazyLock::new(|| {
        (0..=255)
            .map(|a| array::from_fn(|b| multiply(a, b as u8)))
            .collect()
    });
    let mut sums = vec![0; len];
    for (&coefficient, input) in row.iter().zip(inputs) {
        let products = &PRODUCTS[usize::from(coefficient)];
        for (sum, &x) in sums.iter_mut().zip(*input) {
            *sum ^= products[usize::from(x)];
        }
    }
    sums
}

/// Seeded bytes.
pub struct Noise(pub u64);

impl Noise {
    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        let step = |_| {
            self.0 = self
                .0
                .wrapping_mul(6364136223846793005)
                .wrapping_add(1442695040888963407);
            (self.0 >> 56) as u8
        };
        (0..len).map(step).collect()
    }
}

/// A packet whose surroundings show whether anything strayed out of it.
pub trait Packet {
    fn bytes(&mut self) -> &mut [u8];
    fn surroundings_intact(&self) -> bool;
}

/// A packet at a chosen offset from a cache line, between two runs of a known byte.
pub struct Padded {
    buffer: Vec<u8>,
    start: usize,
    len: usize,
}

impl Padded {
    const FILL: u8 = 0xa5;
    const MARGIN: usize = 128;

    pub fn new(len: usize, offset: usize) -> Self {
        let buffer = vec![Self::FILL; len + offset + 64 + 2 * Self::MARGIN];
        let start = buffer.as_ptr().align_offset(64) + Self::MARGIN + offset;
        Self { buffer, start, len }
    }
}

impl Packet for Padded {
    fn bytes(&mut self) -> &mut [u8] {
        &mut self.buffer[self.start..][..self.len]
    }

    fn surroundings_intact(&self) -> bool {
        let (before, after) = (
            &self.buffer[..self.start],
            &self.buffer[self.start + self.len..],
        );
        before.iter().chain(after).all(|&byte| byte == Self::FILL)
    }
}
