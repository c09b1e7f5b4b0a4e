//! The checksums of packets, bound to their place.

use super::id::{ExtentId, StoreId};
use super::placement::ShardNumber;
use crate::code::CodingMatrix;
pub(crate) use crate::code::crc::{Shift, crc64, crc64_of_parts, shifted};

/// Bytes of a stored checksum.
pub(super) const CHECKSUM_BYTES: usize = 8;

/// The bytes before the CRC-64 that ends `bytes`, if that holds.
pub(super) fn strip_checksum(bytes: &[u8]) -> Option<&[u8]> {
    let (body, stored) = bytes.split_last_chunk()?;
    (crc64(body) == u64::from_le_bytes(*stored)).then_some(body)
}

/// A digest of all that makes a shard this shard. Every packet's checksum includes it, so a
/// packet of another store, extent, shard or matrix fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Seal(pub u64);

impl Seal {
    pub fn new(
        store: StoreId,
        extent: ExtentId,
        number: ShardNumber,
        matrix: &CodingMatrix,
    ) -> Self {
        let ExtentId { key, version } = extent;
        let parts: [&[u8]; 6] = [
            &store.0,
            &key.0,
            &version.counter.to_le_bytes(),
            &version.id.to_le_bytes(),
            &(number.0.number() as u16).to_le_bytes(),
            matrix.as_bytes(),
        ];
        Self(crc64_of_parts(&parts))
    }

    fn checksum(self, position: u64, packet_crc: u64) -> [u8; CHECKSUM_BYTES] {
        let place = [self.0.to_le_bytes(), position.to_le_bytes()];
        (packet_crc ^ crc64(place.as_flattened())).to_le_bytes()
    }

    /// Writes the checksum that ends `slot`, and returns the plain CRC of the packet before it.
    pub fn stamp(self, position: u64, slot: &mut [u8]) -> u64 {
        let (packet, stored) = slot.split_at_mut(slot.len() - CHECKSUM_BYTES);
        let crc = crc64(packet);
        stored.copy_from_slice(&self.checksum(position, crc));
        crc
    }

    /// Whether `slot` is an intact packet that belongs at `position` of this shard.
    pub fn holds(self, position: u64, slot: &[u8]) -> bool {
        slot.split_last_chunk()
            .is_some_and(|(packet, stored)| self.checksum(position, crc64(packet)) == *stored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_holds_only_in_its_own_place() {
        let mut slot = [3; 24];
        Seal(1).stamp(5, &mut slot);
        assert!(Seal(1).holds(5, &slot));
        assert!(!Seal(1).holds(6, &slot));
        assert!(!Seal(2).holds(5, &slot));
        assert!(!Seal(1).holds(5, &[0; 24]));
    }
}
