//! Packets that touch an unreadable page, so that even a stray load kills the test.

use std::{ptr, slice};

use super::Packet;

/// The end of the packet that touches a guard page.
#[derive(Clone, Copy)]
pub enum Edge {
    Start,
    End,
}

/// Zeroed pages between two guards, with a packet at one end.
pub struct Guarded {
    pages: *mut u8,
    pages_len: usize,
    page: usize,
    start: usize,
    len: usize,
}

impl Guarded {
    pub fn new(len: usize, edge: Edge) -> Self {
        // SAFETY: the mapping is new and private, and only its inside is made accessible.
        unsafe {
            let page = libc::sysconf(libc::_SC_PAGESIZE) as usize;
            let pages_len = len.max(1).next_multiple_of(page);
            let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
            let all = libc::mmap(
                ptr::null_mut(),
                pages_len + 2 * page,
                libc::PROT_NONE,
                flags,
                -1,
                0,
            );
            assert_ne!(all, libc::MAP_FAILED);
            let pages = all.byte_add(page);
            assert_eq!(
                libc::mprotect(pages, pages_len, libc::PROT_READ | libc::PROT_WRITE),
                0
            );
            let start = match edge {
                Edge::Start => 0,
                Edge::End => pages_len - len,
            };
            Self {
                pages: pages.cast(),
                pages_len,
                page,
                start,
                len,
            }
        }
    }
}

impl Packet for Guarded {
    fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the packet lies within the accessible pages, which `self` owns.
        unsafe { slice::from_raw_parts_mut(self.pages.add(self.start), self.len) }
    }

    fn surroundings_intact(&self) -> bool {
        // SAFETY: these are the accessible pages, which `self` owns.
        let pages = unsafe { slice::from_raw_parts(self.pages, self.pages_len) };
        pages[..self.start]
            .iter()
            .chain(&pages[self.start + self.len..])
            .all(|&byte| byte == 0)
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no borrow of it is left.
        unsafe {
            libc::munmap(
                self.pages.sub(self.page).cast(),
                self.pages_len + 2 * self.page,
            )
        };
    }
}
