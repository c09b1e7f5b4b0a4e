//! Giving up on a disk that hangs.
//!
//! A call to a file system cannot be taken back, so one that may wait for the disk is made on a
//! [`DiskThread`], and its caller waits only so long. Until that call returns, the disk is *hung* and
//! every other call to it fails at once. What the kernel can answer from memory needs no such thread.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use super::disk_thread::{DiskThread, is_disk_thread};
use super::waits;
use crate::node::mounts::mounted_device;
use crate::node::system::{self, FileSystem};
use crate::sync::{PerProcess, Unpoisoned};

/// A healthy disk can take this long on a busy machine, whatever is asked of a network.
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(1);
/// A wait is counted in this many parts, so that time in which the process was stopped costs one.
const TICKS: u32 = 8;
/// In bytes a second: what is expected of storage whose progress cannot be seen.
const SLOWEST_WRITING: u64 = 1 << 20;

/// By directory, so that a disk which hung one node value does not get to hang the next.
static DISKS: PerProcess<BTreeMap<PathBuf, Weak<Mutex<Disk>>>> = PerProcess::new();

/// What is known of the disk under a directory. Never locked during a call to it.
#[derive(Debug, Default)]
struct Disk {
    file_system: Option<FileSystem>,
    device: Option<u64>,
    /// Calls that were given up on and have not returned.
    stuck_calls: usize,
    /// Closing these could hang too, so it waits for the last stuck call.
    unclosed: Vec<File>,
}

/// Makes the calls to one directory, and gives up on one that hangs. A call that is made through it
/// is *guarded*. The default makes them directly, and waits for ever.
#[derive(Clone, Debug, Default)]
pub(super) struct Watchdog {
    disk: Option<Arc<Mutex<Disk>>>,
    timeout: Duration,
}

/// How to call the file system.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    /// On the caller's thread.
    Directly,
    /// Directly where the kernel promises not to wait, and otherwise on a disk thread.
    CacheFirst,
    /// Always on a disk thread.
    OnDiskThread,
}

impl Watchdog {
    pub fn new(directory: &Path, timeout: Duration) -> Self {
        let disk = DISKS.with(|disks| {
            disks.retain(|_, disk| disk.strong_count() > 0);
            let known = disks.entry(directory.to_owned()).or_default();
            let disk = known.upgrade().unwrap_or_default();
            *known = Arc::downgrade(&disk);
            disk
        });
        Self {
            disk: Some(disk),
            timeout: timeout.max(SHORTEST_TIMEOUT),
        }
    }

    /// Notes what `file`, which is at `path`, lies on. Call it within a guarded call.
    pub fn learn(&self, file: &File, path: &Path) {
        let Some(disk) = &self.disk else { return };
        let file_system = FileSystem::of(file);
        let device = match file_system {
            FileSystem::Block => file.metadata().ok().map(|metadata| metadata.dev()),
            FileSystem::Btrfs => mounted_device(path),
            FileSystem::Memory | FileSystem::Other => None,
        };
        let mut disk = disk.unpoisoned();
        disk.file_system = Some(file_system);
        disk.device = device;
    }

    /// Whether [`learn`](Self::learn) has yet to be called.
    pub fn is_new(&self) -> bool {
        let disk = self.disk.as_ref();
        disk.is_some_and(|disk| disk.unpoisoned().file_system.is_none())
    }

    /// Makes a short read, and notes whether it waited for a disk. On tmpfs a slow one only means that the
    /// thread was put aside for another, and asking all nodes at once would make that worse.
    pub fn timed<T>(&self, read: impl FnOnce() -> T) -> T {
        let file_system = self
            .disk
            .as_ref()
            .and_then(|disk| disk.unpoisoned().file_system);
        match file_system {
            Some(FileSystem::Memory) => read(),
            _ => waits::timed(read),
        }
    }

    /// `None` if there is no timeout, or if this thread is already within a guarded call.
    fn disk_to_guard(&self) -> Option<&Arc<Mutex<Disk>>> {
        self.disk.as_ref().filter(|_| !is_disk_thread())
    }

    /// How to make the next call. Fails if the disk is hung.
    pub fn route(&self) -> io::Result<Route> {
        let Some(disk) = self.disk_to_guard() else {
            return Ok(Route::Directly);
        };
        let disk = disk.unpoisoned();
        match disk.file_system {
            _ if disk.stuck_calls > 0 => Err(self.timed_out()),
            Some(FileSystem::Memory) => Ok(Route::Directly),
            Some(FileSystem::Block | FileSystem::Btrfs) => Ok(Route::CacheFirst),
            Some(FileSystem::Other) | None => Ok(Route::OnDiskThread),
        }
    }

    /// Makes a call that only reads.
    pub fn read<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.call(None, call)
    }

    /// Makes a call that may have to wait for `backlog` bytes to be written. A slow disk is not a
    /// hung one, so it may take as long as the device goes on completing writes.
    pub fn write<T: Send + 'static>(
        &self,
        backlog: u64,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.call(Some(backlog), call)
    }

    /// Closes a file, which on FUSE or a network waits until its `backlog` is written.
    pub fn close(&self, file: File, backlog: u64) {
        let Some(shared) = self.disk_to_guard() else {
            return;
        };
        let mut disk = shared.unpoisoned();
        if disk.stuck_calls > 0 {
            return disk.unclosed.push(file);
        }
        let local = disk.file_system.is_some_and(FileSystem::is_local);
        drop(disk);
        if !local {
            let _ = self.on_disk_thread(shared, Some(backlog), move || drop(file));
        }
    }

    fn call<T: Send + 'static>(
        &self,
        backlog: Option<u64>,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        match (self.route()?, &self.disk) {
            (Route::Directly, _) | (_, None) => call(),
            (_, Some(disk)) => self.on_disk_thread(disk, backlog, call)?,
        }
    }

    fn on_disk_thread<T: Send + 'static>(
        &self,
        disk: &Arc<Mutex<Disk>>,
        backlog: Option<u64>,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let Some(thread) = DiskThread::take() else {
            return Ok(call());
        };
        let (answer, answered) = sync_channel(1);
        thread.give(move || drop(answer.send(call())));
        let device = backlog.and_then(|_| disk.unpoisoned().device);
        let allowance = match (device, backlog) {
            (None, Some(bytes)) => Duration::from_secs(bytes / SLOWEST_WRITING),
            _ => Duration::ZERO,
        };
        let progress = || (thread.steps(), device.and_then(system::writes_completed));
        match self.wait(&answered, allowance, progress) {
            Ok(result) => {
                thread.put_back();
                Ok(result)
            }
            Err(RecvTimeoutError::Disconnected) => Err(io::Error::other("a disk call panicked")),
            Err(RecvTimeoutError::Timeout) => {
                disk.unpoisoned().stuck_calls += 1;
                let disk = Arc::clone(disk);
                thread.give(move || note_return(&disk));
                thread.abandon();
                Err(self.timed_out())
            }
        }
    }

    /// Waits for an answer until `progress` has stood still for the timeout and the `allowance`.
    fn wait<T, P: PartialEq>(
        &self,
        answered: &Receiver<T>,
        allowance: Duration,
        progress: impl Fn() -> P,
    ) -> Result<T, RecvTimeoutError> {
        let tick = self.timeout / TICKS;
        let mut silence = Duration::ZERO;
        let mut seen = None;
        while silence < self.timeout.saturating_add(allowance) {
            match answered.recv_timeout(tick) {
                Err(RecvTimeoutError::Timeout) => silence = silence.saturating_add(tick),
                outcome => return outcome,
            }
            let now = Some(progress());
            if seen.is_some() && seen != now {
                silence = Duration::ZERO;
            }
            seen = now;
        }
        Err(RecvTimeoutError::Timeout)
    }

    fn timed_out(&self) -> io::Error {
        let message = format!("the disk did not answer for {:?}", self.timeout);
        io::Error::new(ErrorKind::TimedOut, message)
    }
}

/// A stuck call has returned. After the last, the disk is in use again.
fn note_return(disk: &Mutex<Disk>) {
    let mut disk = disk.unpoisoned();
    disk.stuck_calls -= 1;
    if disk.stuck_calls == 0 {
        let unclosed = std::mem::take(&mut disk.unclosed);
        drop(disk);
        drop(unclosed);
    }
}

#[cfg(test)]
mod tests {
    use std::thread::sleep;

    use super::super::disk_thread::step;
    use super::*;

    fn watchdog(name: &str) -> Watchdog {
        Watchdog::new(Path::new(name), SHORTEST_TIMEOUT)
    }

    #[test]
    fn a_hung_disk_fails_every_call_until_the_stuck_one_returns() {
        let (release, released) = sync_channel::<()>(0);
        let stuck = watchdog("hung").read(move || Ok(released.recv()));
        assert_eq!(stuck.unwrap_err().kind(), ErrorKind::TimedOut);
        let next = watchdog("hung").read::<()>(|| unreachable!());
        assert_eq!(next.unwrap_err().kind(), ErrorKind::TimedOut);
        assert_eq!(watchdog("another").read(|| Ok(1)).unwrap(), 1);

        let watchdog = watchdog("hung");
        drop(release);
        let recovered = (0..6000).any(|_| {
            sleep(Duration::from_millis(10));
            watchdog.read(|| Ok(())).is_ok()
        });
        assert!(recovered);
    }

    #[test]
    fn a_job_of_many_steps_may_outlast_the_timeout() {
        let pause = |_| step().map(|()| sleep(Duration::from_millis(10)));
        let job = move || (0..150).try_for_each(pause);
        watchdog("steps").read(job).unwrap();
    }

    #[test]
    fn a_call_behind_a_backlog_may_outlast_the_timeout() {
        let call = || {
            sleep(Duration::from_millis(1500));
            Ok(())
        };
        watchdog("backlog").write(100 << 20, call).unwrap();
    }
}
