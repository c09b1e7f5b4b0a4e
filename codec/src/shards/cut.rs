//! How content is cut into stripes and packets.

use crate::layout::Layout;

/// A stripe and its parity stay in the L2 cache from the coding to the checksums.
const STRIPE_BYTES: usize = 256 << 10;
/// Shorter packets lose more in starting the kernels than they gain in the cache.
const SHORTEST_FULL_PACKET: usize = 4096;
const CACHE_LINE: usize = 64;

/// Content as whole stripes of M packets. Zeros fill the last stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cut {
    pub layout: Layout,
    pub length: u64,
    /// From 1 to [`Self::LONGEST_PACKET`].
    pub packet_bytes: usize,
}

impl Cut {
    pub const LONGEST_PACKET: usize = 1 << 20;

    /// Cuts `length` bytes into stripes of one size, chosen so that the last is nearly full.
    pub fn new(layout: Layout, length: usize) -> Self {
        let packets = layout.file_packets();
        let longest = (STRIPE_BYTES / packets).max(SHORTEST_FULL_PACKET);
        let stripes = length.div_ceil(packets * longest).max(1);
        let mut packet_bytes = length.div_ceil(stripes * packets).max(1);
        if packet_bytes >= SHORTEST_FULL_PACKET / 2 {
            packet_bytes = packet_bytes.next_multiple_of(CACHE_LINE);
        }
        Self {
            layout,
            length: length as u64,
            packet_bytes,
        }
    }

    pub fn stripe_bytes(self) -> usize {
        self.layout.file_packets() * self.packet_bytes
    }

    /// The bytes that a node holds of one stripe.
    pub fn row_bytes(self) -> usize {
        self.layout.node_packets() * self.packet_bytes
    }

    pub fn stripes(self) -> u64 {
        self.length.div_ceil(self.stripe_bytes() as u64)
    }

    /// The size of a body with so many `packets` of each stripe, or `usize::MAX` if that overflows.
    pub fn body_bytes(self, packets: usize) -> usize {
        let stripes = usize::try_from(self.stripes()).unwrap_or(usize::MAX);
        stripes.saturating_mul(packets * self.packet_bytes)
    }
}
