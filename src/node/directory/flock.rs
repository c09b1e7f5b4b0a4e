//! File locks that can be asked about.
//!
//! A holder has the exclusive lock. The only way to ask is a *probe*, which takes the shared lock
//! for a moment, so whoever wants to hold a file waits for probes and not for holders.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::thread::sleep;
use std::time::Duration;

use super::disk_thread::step;

const PAUSE: Duration = Duration::from_millis(1);
/// A probe that outlasts this many pauses has been stopped, and counts as a holder.
const MOST_PAUSES: u32 = 500;

/// Takes the exclusive lock, or fails with `WouldBlock` if another has it.
pub(super) fn hold(file: &File) -> io::Result<()> {
    for _ in 0..MOST_PAUSES {
        if is_taken(file.try_lock())? {
            return Ok(());
        }
        if is_held(file)? {
            break;
        }
        step()?;
        sleep(PAUSE);
    }
    Err(ErrorKind::WouldBlock.into())
}

/// Whether another has the exclusive lock.
pub(super) fn is_held(file: &File) -> io::Result<bool> {
    Ok(while_unheld(file, || ())?.is_none())
}

/// Runs `action` while nobody can hold `file`. `None` if somebody does.
pub(super) fn while_unheld<T>(file: &File, action: impl FnOnce() -> T) -> io::Result<Option<T>> {
    if !is_taken(file.try_lock_shared())? {
        return Ok(None);
    }
    let outcome = action();
    // By hand, since a child process between fork and exec would keep a closed file's lock.
    file.unlock()?;
    Ok(Some(outcome))
}

fn is_taken(attempt: Result<(), TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}
