//! File calls that only Linux has, each with its portable fallback.

use std::fs::File;
use std::io;
use std::path::Path;

/// Whether [`sync_file_system`] waits for the disk and reports its errors.
pub(crate) const CAN_SYNC_FILE_SYSTEM: bool = cfg!(target_os = "linux");

/// Writes out everything on the file system that holds `file`.
pub(crate) fn sync_file_system(file: &File) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(file)?;
    #[cfg(not(target_os = "linux"))]
    rustix::fs::sync();
    file.sync_all()
}

/// Reserves space for a file, which makes writing it faster and finds a full disk early.
pub(crate) fn reserve(file: &File, size: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{FallocateFlags, fallocate};
        use rustix::io::Errno;
        // On tmpfs reserving clears every page, which doubles the work.
        if !is_in_memory(file)
            && let Err(full @ (Errno::NOSPC | Errno::DQUOT)) =
                fallocate(file, FallocateFlags::empty(), 0, size)
        {
            return Err(full.into());
        }
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (file, size);
    Ok(())
}

/// Starts writing a range to the disk without waiting, so that a sync finds little left to do, and
/// drops from the cache what counts as written. A `length` of zero reaches to the end.
pub(crate) fn release(file: &File, offset: u64, length: u64) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(
        file,
        offset,
        length.try_into().ok(),
        rustix::fs::Advice::DontNeed,
    );
    #[cfg(not(target_os = "linux"))]
    let _ = (file, offset, length);
}

/// Opens `file`, which is at `path`, a second time for writes that bypass the page cache.
pub(crate) fn reopen_direct(file: &File, path: &Path) -> Option<File> {
    #[cfg(target_os = "linux")]
    if !is_in_memory(file) {
        use rustix::fs::{Mode, OFlags, open};
        let flags = OFlags::WRONLY | OFlags::DIRECT | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        return open(path, flags, Mode::empty()).ok().map(File::from);
    }
    let _ = (file, path);
    None
}

#[cfg(target_os = "linux")]
fn is_in_memory(file: &File) -> bool {
    const TMPFS: rustix::fs::FsWord = 0x0102_1994;
    rustix::fs::fstatfs(file).is_ok_and(|system| system.f_type == TMPFS)
}
