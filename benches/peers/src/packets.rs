//! The buffers that every coder shares.

/// One cell of the benchmark.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub inputs: usize,
    pub outputs: usize,
    pub packet_bytes: usize,
    pub padding: usize,
}

impl Shape {
    /// Bytes from the start of one packet to the start of the next.
    pub fn stride(self) -> usize {
        self.packet_bytes + self.padding
    }

    /// Cuts a region into its packets.
    pub fn packets(self, region: &mut [u8]) -> Vec<&mut [u8]> {
        region
            .chunks_mut(self.stride())
            .map(|slot| &mut slot[..self.packet_bytes])
            .collect()
    }

    /// The same, to be read.
    pub fn shared(self, region: &[u8]) -> Vec<&[u8]> {
        let slots = region.chunks(self.stride());
        slots.map(|slot| &slot[..self.packet_bytes]).collect()
    }
}

const PAGE: usize = 4096;

/// One allocation: the inputs, then the outputs, starting on a page.
pub struct Buffer {
    shape: Shape,
    bytes: Vec<u8>,
}

impl Buffer {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            bytes: noise((shape.inputs + shape.outputs) * shape.stride() + PAGE),
        }
    }

    /// The regions that hold the input packets and the output packets.
    pub fn split(&mut self) -> (&mut [u8], &mut [u8]) {
        let Shape {
            inputs, outputs, ..
        } = self.shape;
        let (start, stride) = (self.bytes.as_ptr().align_offset(PAGE), self.shape.stride());
        let (sources, rest) = self.bytes[start..].split_at_mut(inputs * stride);
        (sources, &mut rest[..outputs * stride])
    }
}

/// Pseudo-random numbers from a seed.
pub struct Dice(pub u64);

impl Dice {
    pub fn roll(&mut self) -> u64 {
        self.0 = (self.0)
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        self.0 ^ self.0 >> 32
    }
}

/// The same pseudo-random bytes on every run.
pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len.next_multiple_of(8)];
    let mut dice = Dice(1);
    for word in bytes.as_chunks_mut().0 {
        *word = dice.roll().to_le_bytes();
    }
    bytes.truncate(len);
    bytes
}
