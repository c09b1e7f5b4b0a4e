//! Reading files through memory maps without dying when they shrink or their disk fails.
//!
//! Touching a mapped page that cannot be read raises SIGBUS. The handler here puts zeros in place
//! of the window that the faulting thread has open and notes the fault, so the read runs to its
//! end and is then thrown away. Nothing is mapped until a program asks for that handler.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{Ordering, compiler_fence};
use std::{io, ptr};

use memmap2::MmapOptions;

/// Below this, setting up a map costs more than copying.
const SMALLEST_WINDOW: u64 = 128 << 10;

struct Installed {
    previous: libc::sigaction,
    page: usize,
}

static INSTALLED: OnceLock<Option<Installed>> = OnceLock::new();

/// The addresses of the map that a thread is reading.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Window {
    start: usize,
    end: usize,
}

const NO_WINDOW: Window = Window { start: 0, end: 0 };

thread_local! {
    // Constant and without destructors, so the handler reads them without allocating.
    static WINDOW: Cell<Window> = const { Cell::new(NO_WINDOW) };
    static FAULTED: Cell<bool> = const { Cell::new(false) };
}

/// Lets stores in this process read the large files that they store through memory maps, which
/// saves a copy.
///
/// This installs a handler for SIGBUS, which turns a mapped file that shrinks or fails into an
/// ordinary error and hands any other fault to the handler that was there before. Do not replace
/// it afterwards. Without this call the library touches no signal and uses plain reads.
pub fn allow_memory_maps() -> io::Result<()> {
    match INSTALLED.get_or_init(install) {
        Some(_) => Ok(()),
        None => Err(io::Error::other("cannot install a handler for SIGBUS")),
    }
}

fn install() -> Option<Installed> {
    // SAFETY: all zeros is a valid `sigaction`: no flags and an empty mask.
    let [mut action, mut previous]: [libc::sigaction; 2] = unsafe { std::mem::zeroed() };
    action.sa_sigaction = on_bus_error as *const () as usize;
    action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
    // SAFETY: both pointers are to live values, and the handler has the form SA_SIGINFO asks for.
    let status = unsafe { libc::sigaction(libc::SIGBUS, &action, &mut previous) };
    (status == 0).then(|| Installed {
        previous,
        page: rustix::param::page_size(),
    })
}

extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let Some(Some(Installed { previous, page })) = INSTALLED.get() else {
        return; // Still being installed. The fault will be raised again.
    };
    // SAFETY: the kernel passes a valid `siginfo_t`, whose address field is set for SIGBUS.
    let address = unsafe { (*info).si_addr() } as usize;
    let Window { start, end } = WINDOW.get();
    if (start..end).contains(&address) {
        let first = start - start % page;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
        // SAFETY: these pages are this thread's open window, which nothing else uses and which
        // stays readable. `mmap` is a bare system call, and so safe in a signal handler.
        let zeros = unsafe { libc::mmap(first as _, end - first, libc::PROT_READ, flags, -1, 0) };
        if zeros != libc::MAP_FAILED {
            FAULTED.set(true);
            return;
        }
    }
    if previous.sa_flags & libc::SA_SIGINFO != 0 {
        type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
        // SAFETY: SA_SIGINFO says that the earlier handler has this form.
        let handler: Handler = unsafe { std::mem::transmute(previous.sa_sigaction) };
        handler(signal, info, context);
    } else {
        // SAFETY: puts back the action that was in place, and passes the signal on to it.
        unsafe {
            libc::sigaction(signal, previous, ptr::null_mut());
            libc::raise(signal);
        }
    }
}

/// Runs `read` on a range of `file`, mapped. `None` means that the range was not mapped or did
/// not stay readable: whatever `read` made is void, and the caller falls back on plain reads,
/// which name the cause.
///
/// The bytes can change under `read`, so it must copy them before it relies on them.
/// It must not hand them to another thread or to a system call.
pub(crate) fn with_window<T>(
    file: &File,
    range: Range<u64>,
    read: impl FnOnce(&[u8]) -> T,
) -> Option<T> {
    INSTALLED.get()?.as_ref()?;
    let size = range.end - range.start;
    if size < SMALLEST_WINDOW || WINDOW.get() != NO_WINDOW {
        return None;
    }
    let mut options = MmapOptions::new();
    options.offset(range.start).len(size.try_into().ok()?);
    // SAFETY: the map is read-only and lives only in this call. Another process can change or cut
    // the file meanwhile: the handler keeps the pages readable, every value is a valid `u8`, and
    // callers take no index or length from the bytes.
    let map = unsafe { options.map(file) }.ok()?;
    let _guard = WindowGuard::new(&map);
    let result = read(&map);
    compiler_fence(Ordering::SeqCst);
    (!FAULTED.get()).then_some(result)
}

/// Tells the handler of a window for as long as it lives, also when its reader panics.
struct WindowGuard;

impl WindowGuard {
    fn new(window: &[u8]) -> Self {
        let Range { start, end } = window.as_ptr_range();
        WINDOW.set(Window {
            start: start as usize,
            end: end as usize,
        });
        FAULTED.set(false);
        compiler_fence(Ordering::SeqCst);
        Self
    }
}

impl Drop for WindowGuard {
    fn drop(&mut self) {
        WINDOW.set(NO_WINDOW);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_cut_under_its_window_voids_the_read_and_spares_the_process() {
        allow_memory_maps().unwrap();
        let file = tempfile::tempfile().unwrap();
        file.set_len(1 << 20).unwrap();
        let sum = |bytes: &[u8]| bytes.iter().map(|&b| u64::from(b)).sum::<u64>();
        assert_eq!(with_window(&file, 100..1 << 20, sum), Some(0));
        let cut = with_window(&file, 100..1 << 20, |bytes| {
            file.set_len(5000).unwrap();
            std::hint::black_box(sum(std::hint::black_box(bytes)))
        });
        assert_eq!(cut, None);
    }
}
