//! How many uploads go to one bucket at a time.
//!
//! Too few leave a fast link idle. Too many on a slow one fill its queue and starve each other, and
//! the lease's renewals with them. So the number follows the time that uploads take.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use super::fault::Fault;
use crate::sync::Unpoisoned;

/// Uploads up to this size never wait.
const SMALL: usize = 64 << 10;
const FIRST_WIDTH: usize = 2;
const WIDEST: usize = 32;
/// Each upload that is quicker than the first of these widens a full window by one, and each that
/// is slower than the second narrows it.
const QUICK: Duration = Duration::from_secs(4);
const SLOW: Duration = Duration::from_secs(8);

pub(super) struct Window {
    slots: Semaphore,
    width: Mutex<usize>,
}

impl Window {
    pub fn new() -> Self {
        Self {
            slots: Semaphore::new(FIRST_WIDTH),
            width: Mutex::new(FIRST_WIDTH),
        }
    }

    /// Runs an `upload` of so many `bytes` in its turn.
    pub async fn send<T>(
        &self,
        bytes: usize,
        upload: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        if bytes <= SMALL {
            return upload.await;
        }
        let slot = self.slots.acquire().await;
        let slot = slot.expect("the semaphore is never closed");
        let started = Instant::now();
        let sent = upload.await?;
        let took = started.elapsed();
        let is_full = self.slots.available_permits() == 0;
        let mut width = self.width.unpoisoned();
        if took > SLOW && *width > 1 {
            *width -= 1;
            slot.forget();
        } else if took < QUICK && is_full && *width < WIDEST {
            *width += 1;
            self.slots.add_permits(1);
        }
        Ok(sent)
    }
}
