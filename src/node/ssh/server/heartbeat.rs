//! Heartbeats, and the limit on how long one call to the disk may take.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::thread::{self, ThreadId};
use std::time::Duration;

use super::output::Output;
use crate::node::ssh::frame;
use crate::node::ssh::message::answer;
use crate::sync::Unpoisoned;

/// Beats within the client's time limit.
const BEATS: u32 = 4;

/// A kind of call to the disk, with the number of time limits that it may take.
#[derive(Clone, Copy)]
pub(super) enum Work {
    /// A reader can turn to another node, so it should not wait long.
    Read = 1,
    /// A sync may have gigabytes to write, and any other change can be held up behind one.
    Write = 20,
}

/// A call to the disk that is under way.
struct DiskCall {
    work: Work,
    /// How many beats it has lasted.
    beats: u32,
}

/// Tells the client whether work is going on, and ends the connection if the disk hangs.
#[derive(Default)]
pub(super) struct Heartbeat {
    /// Whether a byte has arrived or a call has ended since the last beat.
    was_active: AtomicBool,
    calls: Mutex<HashMap<ThreadId, DiskCall>>,
}

impl Heartbeat {
    pub fn note_activity(&self) {
        self.was_active.store(true, Relaxed);
    }

    /// Makes a `call` to the disk, which counts as work for as long as its kind may take.
    pub fn during<T>(&self, work: Work, call: impl FnOnce() -> T) -> T {
        let thread = thread::current().id();
        self.calls
            .unpoisoned()
            .insert(thread, DiskCall { work, beats: 0 });
        let result = call();
        self.calls.unpoisoned().remove(&thread);
        self.note_activity();
        result
    }

    /// Beats until every sender of `stopped` is gone.
    pub fn beat(&self, output: &Output, timeout: Duration, stopped: &Receiver<()>) {
        let pause = (timeout / BEATS).max(Duration::from_millis(5));
        let mut quiet = 0;
        while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let mut calls = self.calls.unpoisoned();
            let busy = self.was_active.swap(false, Relaxed) || !calls.is_empty();
            let stuck = calls.values_mut().find_map(|call| {
                call.beats += 1;
                let time_limits = call.work as u32;
                (call.beats > BEATS * time_limits).then_some(timeout * time_limits)
            });
            drop(calls);
            if let Some(limit) = stuck {
                let text = format!("the disk timed out: it has not answered for {limit:?}");
                return output.fail(io::Error::new(ErrorKind::TimedOut, text));
            }
            quiet = if busy { 0 } else { (quiet + 1) % BEATS };
            // Traffic on an idle link is how sshd finds out that the client is gone, and with
            // that the lock is released.
            if quiet == 0 {
                let kind = if busy { answer::BUSY } else { answer::IDLE };
                output.write(&frame::encode(kind, 0, &[]));
            }
        }
    }
}
