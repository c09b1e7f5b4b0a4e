//! File calls that differ between systems, each with its portable fallback.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::path::Path;

use rustix::fs::OFlags;
use rustix::io::Errno;

#[cfg(target_os = "linux")]
const EXT4: u32 = 0xEF53;
#[cfg(target_os = "linux")]
const XFS: u32 = 0x5846_5342;
#[cfg(target_os = "linux")]
const F2FS: u32 = 0xF2F5_2010;
#[cfg(target_os = "linux")]
const BTRFS: u32 = 0x9123_683E;
#[cfg(target_os = "linux")]
const TMPFS: u32 = 0x0102_1994;

/// The file systems that are known well enough to take short cuts on. All are Linux's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub(super) enum FileSystem {
    Memory,
    /// Ext4, XFS or F2FS.
    Block,
    Btrfs,
    /// FUSE, a network, or anything else whose every call may wait for somebody.
    Other,
}

impl FileSystem {
    #[cfg(target_os = "linux")]
    pub fn of(file: &File) -> Self {
        // The type's width and sign differ between processors, and the numbers have 32 bits.
        match rustix::fs::fstatfs(file).map(|system| system.f_type as u32) {
            Ok(TMPFS) => Self::Memory,
            Ok(EXT4 | XFS | F2FS) => Self::Block,
            Ok(BTRFS) => Self::Btrfs,
            _ => Self::Other,
        }
    }

    #[cfg(not(target_os = "linux"))]
    pub fn of(_: &File) -> Self {
        Self::Other
    }

    /// Whether the kernel's cache is the truth, so that what it holds is had without waiting.
    pub fn is_local(self) -> bool {
        self != Self::Other
    }
}

/// Whether [`sync_file_system`] is known to make every file beside `file` durable, and to report
/// failure. It does not reach FUSE, and hides errors before Linux 5.8. If not, sync each file.
pub(crate) fn can_sync_file_system(file: &File) -> bool {
    static REPORTS_ERRORS: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease");
        release.is_ok_and(|release| syncfs_reports_errors(&release))
    });
    FileSystem::of(file).is_local() && *REPORTS_ERRORS
}

fn syncfs_reports_errors(release: &str) -> bool {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit());
    let mut next = || numbers.next().and_then(|number| number.parse::<u32>().ok());
    (next(), next()) >= (Some(5), Some(8))
}

/// Whether syncing the new `file` also makes durable its name, and every change to its folder from
/// before it was made. XFS and ext4 keep one log for all names, and ext4 without a journal writes a
/// new file's folder along with it.
pub(super) fn syncs_folder_with_new_file(file: &File, metadata: &Metadata) -> bool {
    #[cfg(target_os = "linux")]
    match rustix::fs::fstatfs(file).map(|system| system.f_type as u32) {
        Ok(XFS) => return true,
        // The old ext2 driver has the same number and does no such thing. It has no times of birth.
        Ok(EXT4) => return metadata.created().is_ok(),
        _ => {}
    }
    let _ = (file, metadata);
    false
}

/// Writes out everything on the file system that holds `file`. See [`can_sync_file_system`].
pub(crate) fn sync_file_system(file: &File) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(file)?;
    #[cfg(not(target_os = "linux"))]
    rustix::fs::sync();
    if file.metadata()?.is_dir() {
        sync_folder(file)
    } else {
        sync_file(file)
    }
}

/// The strongest sync that the file system has for a file. It is an error if it has none.
pub(crate) fn sync_file(file: &File) -> io::Result<()> {
    match file.sync_all() {
        // That was F_FULLFSYNC, which SMB and others lack.
        Err(error) if cfg!(target_vendor = "apple") && is_refusal(&error) => {
            Ok(rustix::fs::fsync(file)?)
        }
        Err(error) if is_refusal(&error) => file.sync_data(),
        result => result,
    }
}

/// Syncs the names in a folder. A file system that has no such call, as some on a network, changes
/// names on its server at once or not at all, and nothing more can be asked of it.
pub(crate) fn sync_folder(folder: &File) -> io::Result<()> {
    match sync_file(folder) {
        Err(error) if is_refusal(&error) => Ok(()),
        result => result,
    }
}

/// Whether an error says that there is no such call here, and not that it failed.
fn is_refusal(error: &io::Error) -> bool {
    let refusals = [
        Errno::INVAL,
        Errno::NOTSUP,
        Errno::OPNOTSUPP,
        Errno::NOSYS,
        Errno::NOTTY,
    ];
    Errno::from_io_error(error).is_some_and(|errno| refusals.contains(&errno))
}

/// Whether an error says that there is no room, on the disk or within a quota.
pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
    )
}

/// Writes all of `slices` end to end, from `offset` on.
pub(crate) fn write_slices_at(
    file: &File,
    mut offset: u64,
    mut slices: &mut [IoSlice<'_>],
) -> io::Result<()> {
    // This drops any empty ones in front, which would pass for a write that made no progress.
    IoSlice::advance_slices(&mut slices, 0);
    while !slices.is_empty() {
        let written = rustix::io::retry_on_intr(|| rustix::io::pwritev(file, slices, offset))?;
        if written == 0 {
            return Err(ErrorKind::WriteZero.into());
        }
        IoSlice::advance_slices(&mut slices, written);
        offset += written as u64;
    }
    Ok(())
}

/// Reserves space for a file, which makes writing it faster and finds a full disk early.
pub(crate) fn reserve(file: &File, size: u64) -> io::Result<()> {
    reserve_at(file, 0, size)
}

/// Reserves space for one range of a file.
pub(crate) fn reserve_at(file: &File, offset: u64, size: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{FallocateFlags, fallocate};
        // On tmpfs reserving clears every page, which doubles the work.
        if FileSystem::of(file) != FileSystem::Memory
            && let Err(full @ (Errno::NOSPC | Errno::DQUOT)) =
                fallocate(file, FallocateFlags::empty(), offset, size)
        {
            return Err(full.into());
        }
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (file, offset, size);
    Ok(())
}

/// Gives a file `size` bytes of the disk. Fails where that is not known to keep them from others.
pub(super) fn allocate(file: &File, size: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    if matches!(FileSystem::of(file), FileSystem::Block | FileSystem::Btrfs) {
        use rustix::fs::{FallocateFlags, fallocate};
        return Ok(fallocate(file, FallocateFlags::empty(), 0, size)?);
    }
    let _ = (file, size);
    Err(ErrorKind::Unsupported.into())
}

/// Gives back the space of a reserved range that nothing was written to, where the system can.
pub(crate) fn unreserve(file: &File, range: Range<u64>) {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{FallocateFlags, fallocate};
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let _ = fallocate(file, flags, range.start, range.end - range.start);
    }
    let _ = (file, range);
}

/// Starts writing a range to the disk without waiting, so that a sync finds little left to do, and
/// drops from the cache what counts as written. A `length` of zero reaches to the end.
pub(crate) fn flush_and_evict(file: &File, offset: u64, length: u64) {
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

/// Makes reads of `file` fetch no more than they ask for. It never waits for the disk.
pub(super) fn stop_reading_ahead(file: &File) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::Random);
    let _ = file;
}

/// Starts reading a range into the cache.
pub(super) fn start_reading(file: &File, range: Range<u64>) {
    #[cfg(target_os = "linux")]
    if let Ok(length) = (range.end - range.start).try_into() {
        let _ = rustix::fs::fadvise(
            file,
            range.start,
            Some(length),
            rustix::fs::Advice::WillNeed,
        );
    }
    let _ = (file, range);
}

/// Where on its disk a file begins, where the system tells.
pub(super) fn disk_position(file: &File) -> Option<u64> {
    #[cfg(target_os = "linux")]
    if let Some(Ok(first)) = fiemap::Fiemap::new(file).next() {
        return Some(first.fe_physical);
    }
    let _ = file;
    None
}

/// Opens `file`, which is at `path`, a second time for writes that bypass the page cache.
pub(crate) fn reopen_direct(file: &File, path: &Path) -> Option<File> {
    #[cfg(target_os = "linux")]
    if FileSystem::of(file) != FileSystem::Memory {
        use rustix::fs::{Mode, open};
        let flags = OFlags::WRONLY | OFlags::DIRECT | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        return open(path, flags, Mode::empty()).ok().map(File::from);
    }
    let _ = (file, path);
    None
}

/// Turns the page cache off or on for reads of `file`. Fails where the file system refuses.
pub(super) fn bypass_cache(file: &File, bypass: bool) -> io::Result<()> {
    #[cfg(target_vendor = "apple")]
    rustix::fs::fcntl_nocache(file, bypass)?;
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{fcntl_getfl, fcntl_setfl};
        let mut flags = fcntl_getfl(file)?;
        flags.set(OFlags::DIRECT, bypass);
        fcntl_setfl(file, flags)?;
    }
    let _ = (file, bypass);
    Ok(())
}

/// Opens `path` for reading if the kernel can do so from memory, and gives `None` if it cannot.
/// Only for [local](FileSystem::is_local) file systems.
pub(super) fn open_cached(path: &Path) -> Option<io::Result<File>> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{CWD, Mode, ResolveFlags, openat2};
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        match openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED) {
            Ok(file) => return Some(Ok(file.into())),
            Err(Errno::NOENT) => return Some(Err(Errno::NOENT.into())),
            Err(_) => {}
        }
    }
    let _ = path;
    None
}

/// The metadata of `path`, if [`open_cached`] can open it.
pub(super) fn cached_metadata(path: &Path) -> Option<Metadata> {
    open_cached(path)?.ok()?.metadata().ok()
}

/// Reads as much of the beginning of `buffer` as is in memory, and says how much that was.
pub(super) fn read_cached(file: &File, offset: u64, buffer: &mut [u8]) -> usize {
    #[cfg(target_os = "linux")]
    // The last offset would mean the file's own position.
    if offset != u64::MAX {
        use rustix::io::{ReadWriteFlags, preadv2};
        let buffers = &mut [io::IoSliceMut::new(buffer)];
        return preadv2(file, buffers, offset, ReadWriteFlags::NOWAIT).unwrap_or(0);
    }
    let _ = (file, offset, buffer);
    0
}

/// How many writes a block device has completed, where the system tells.
pub(super) fn writes_completed(device: u64) -> Option<u64> {
    let device = device as rustix::fs::Dev;
    let major = rustix::fs::major(device);
    let minor = rustix::fs::minor(device);
    let counters = std::fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat")).ok()?;
    counters.split_whitespace().nth(4)?.parse().ok()
}

/// Has `open` open a file for reading with these flags, and on Linux so that its access time stays.
/// Only its owner may ask for that.
pub(crate) fn open_unnoticed<T>(
    flags: OFlags,
    open: impl Fn(OFlags) -> rustix::io::Result<T>,
) -> rustix::io::Result<T> {
    let flags = flags | OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOCTTY;
    #[cfg(target_os = "linux")]
    match open(flags | OFlags::NOATIME) {
        Err(Errno::PERM) => {}
        opened => return opened,
    }
    open(flags)
}

/// Opens a file for reading, and leaves its access time as it is where [`open_unnoticed`] can.
pub(crate) fn open_to_read(path: &Path) -> io::Result<File> {
    let open = |flags| {
        rustix::io::retry_on_intr(|| rustix::fs::open(path, flags, rustix::fs::Mode::empty()))
    };
    Ok(open_unnoticed(OFlags::empty(), open)?.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn syncfs_is_trusted_from_linux_5_8() {
        for release in ["5.8.0", "5.15.0-91-generic\n", "6.1-rc2", "10.0"] {
            assert!(syncfs_reports_errors(release), "{release}");
        }
        for release in ["5.7.19", "4.18.0-553.el8", "5", ""] {
            assert!(!syncfs_reports_errors(release), "{release}");
        }
    }
}
