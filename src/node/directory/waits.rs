//! Whether this process has lately had to wait for a disk.
//!
//! What is in memory or on flash is had soonest by asking for it in turn. Disks that seek must be
//! asked all at once, and well ahead. The system's own word on which is which is often wrong, so the
//! reads that miss the cache are timed.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Less than the shortest seek with its turn of the platter, and far more than flash takes.
const SLOW: Duration = Duration::from_millis(4);
/// How long one slow read counts.
const REMEMBERED: Duration = Duration::from_secs(30);

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
/// In milliseconds from [`START`]. Zero once that time has passed.
static SLOW_UNTIL: AtomicU64 = AtomicU64::new(0);

/// Makes a short read that the cache could not answer.
pub(super) fn timed<T>(read: impl FnOnce() -> T) -> T {
    let began = Instant::now();
    let outcome = read();
    if began.elapsed() >= SLOW {
        SLOW_UNTIL.store((START.elapsed() + REMEMBERED).as_millis() as u64, Relaxed);
    }
    outcome
}

pub(crate) fn disks_are_slow() -> bool {
    let until = SLOW_UNTIL.load(Relaxed);
    if until == 0 {
        return false;
    }
    let has_passed = START.elapsed().as_millis() as u64 >= until;
    if has_passed {
        let _ = SLOW_UNTIL.compare_exchange(until, 0, Relaxed, Relaxed);
    }
    !has_passed
}
