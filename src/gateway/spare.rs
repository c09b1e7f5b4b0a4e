//! Buffers for long downloads. A few are kept, since a new one costs its page faults. The rest go straight back to
//! the system, where the allocator would keep them long after a crowd of clients has left.

use std::io;
use std::sync::{Arc, Mutex};

use memmap2::MmapMut;

use crate::sync::Unpoisoned;

const MOST_KEPT_BYTES: usize = 32 << 20;

#[derive(Clone, Default)]
pub(super) struct Spare(Arc<Mutex<Vec<MmapMut>>>);

impl Spare {
    /// Its bytes may be those of an earlier use.
    pub fn lend(&self, length: usize) -> io::Result<Lent> {
        let kept = self.0.unpoisoned().pop().filter(|map| map.len() >= length);
        let map = kept.map_or_else(|| MmapMut::map_anon(length.next_power_of_two()), Ok)?;
        Ok(Lent {
            map: Some(map),
            length,
            spare: self.clone(),
        })
    }
}

pub(super) struct Lent {
    /// It is taken only at the end.
    map: Option<MmapMut>,
    length: usize,
    spare: Spare,
}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        self.map.as_ref().map_or(&[], |map| &map[..self.length])
    }
}

impl AsMut<[u8]> for Lent {
    fn as_mut(&mut self) -> &mut [u8] {
        self.map
            .as_mut()
            .map_or(&mut [], |map| &mut map[..self.length])
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let mut kept = self.spare.0.unpoisoned();
        if kept.iter().map(|map| map.len()).sum::<usize>() < MOST_KEPT_BYTES {
            kept.extend(self.map.take());
        }
    }
}
