//! The fields that entries, runs and commits are made of.

use super::id::{ExtentId, Key, Version};
use crate::code::{Layout, NodeId};

/// Appends fields to a buffer.
pub(super) trait PutFields {
    /// Seven bits a byte, lowest first. The top bit says that more follow.
    fn put_number(&mut self, number: u64);
    /// Eight bytes, for values that are random.
    fn put_word(&mut self, word: u64);
    /// The length as a number, then the bytes.
    fn put_bytes(&mut self, bytes: &[u8]);

    fn put_signed(&mut self, number: i64) {
        self.put_number((number << 1 ^ number >> 63) as u64);
    }

    fn put_version(&mut self, version: Version) {
        self.put_number(version.counter);
        self.put_word(version.id);
    }

    fn put_node(&mut self, node: NodeId) {
        self.put_number(node.number() as u64);
    }

    fn put_layout(&mut self, layout: Layout) {
        self.put_bytes(layout.to_string().as_bytes());
    }

    fn put_extent(&mut self, extent: ExtentId) {
        self.put_version(extent.version);
        self.put_bytes(if extent.has_named_key() {
            &extent.key.0
        } else {
            &[]
        });
    }

    /// The count as a number, then each item.
    fn put_list<T>(&mut self, items: &[T], mut put: impl FnMut(&mut Self, &T)) {
        self.put_number(items.len() as u64);
        items.iter().for_each(|item| put(self, item));
    }
}

impl PutFields for Vec<u8> {
    fn put_number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.push(number as u8);
    }

    fn put_word(&mut self, word: u64) {
        self.extend_from_slice(&word.to_le_bytes());
    }

    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_number(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

/// Takes fields off the front of some bytes. `None` means that they are not what was written.
pub(super) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `Some` if nothing is left over.
    pub fn end(&self) -> Option<()> {
        self.is_empty().then_some(())
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub fn word(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// A number that fits `T`.
    pub fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            let bits = u64::from(byte & 0x7F);
            let overflows = bits << shift >> shift != bits;
            if overflows {
                return None;
            }
            number |= bits << shift;
            if byte < 0x80 {
                return number.try_into().ok();
            }
        }
        None
    }

    pub fn signed(&mut self) -> Option<i64> {
        let folded: u64 = self.number()?;
        Some((folded >> 1) as i64 ^ -((folded & 1) as i64))
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let length: usize = self.number()?;
        self.0.split_off(..length)
    }

    pub fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }

    pub fn version(&mut self) -> Option<Version> {
        Some(Version {
            counter: self.number()?,
            id: self.word()?,
        })
    }

    pub fn node(&mut self) -> Option<NodeId> {
        NodeId::new(self.number()?)
    }

    pub fn extent(&mut self) -> Option<ExtentId> {
        let version = self.version()?;
        match self.bytes()? {
            [] => Some(ExtentId::new(version)),
            key => Some(ExtentId {
                key: Key(key.try_into().ok()?),
                version,
            }),
        }
    }

    /// At most `most` items. Room is taken for those that are there, not for the count.
    pub fn list<T>(
        &mut self,
        most: usize,
        mut item: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        let count = self.number().filter(|&count: &usize| count <= most)?;
        (0..count).map(|_| item(self)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_come_back_and_one_past_64_bits_is_refused() {
        for number in [0, 1, 127, 128, -1, i64::MIN, i64::MAX] {
            let mut bytes = Vec::new();
            bytes.put_signed(number);
            bytes.put_number(number as u64);
            let mut fields = Fields(&bytes);
            assert_eq!(fields.signed(), Some(number));
            assert_eq!(fields.number(), Some(number as u64));
            assert!(fields.is_empty());
        }
        let too_large = [[0xFF; 9].as_slice(), &[2]].concat();
        assert_eq!(Fields(&too_large).number::<u64>(), None);
    }
}
