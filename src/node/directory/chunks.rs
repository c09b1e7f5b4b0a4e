//! The bounded pool of memory that transfers past the page cache go through.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use memmap2::MmapMut;

/// The size of a huge page.
pub(super) const CHUNK: usize = 2 << 20;
/// The most buffers for writes in a process.
pub(super) const MOST_BUFFERS: usize = 48;

static BUFFERS_IN_USE: AtomicUsize = AtomicUsize::new(0);

/// Memory for one chunk. A map, since direct transfers need whole pages, and with one huge page
/// they measured three times as fast.
pub(super) fn map_chunk() -> io::Result<MmapMut> {
    let map = MmapMut::map_anon(CHUNK)?;
    #[cfg(target_os = "linux")]
    let _ = map.advise(memmap2::Advice::HugePage);
    Ok(map)
}

/// One of the [`MOST_BUFFERS`].
pub(super) struct Buffer {
    pub bytes: MmapMut,
}

impl Buffer {
    pub fn new() -> Option<Self> {
        let bytes = map_chunk().ok()?;
        let one_more = |count: usize| (count < MOST_BUFFERS).then_some(count + 1);
        let taken = BUFFERS_IN_USE.fetch_update(Relaxed, Relaxed, one_more);
        taken.ok().map(|_| Self { bytes })
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        BUFFERS_IN_USE.fetch_sub(1, Relaxed);
    }
}
