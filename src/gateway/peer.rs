//! The client at the far end of one connection, and how much it deserves to keep its place.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::sync::Unpoisoned;

/// A new connection has this long to send anything, and this long to show a key, before it may have to give way.
const TIME_TO_SPEAK: Duration = Duration::from_millis(10);
const TIME_TO_SIGN: Duration = Duration::from_millis(100);
const LONG_IDLE: Duration = Duration::from_secs(1);
/// A client is slow if it has kept the gateway waiting this long, and has not moved so many bytes.
const SLOW_AFTER: Duration = Duration::from_secs(2);
const ENOUGH_BYTES: usize = 8 << 10;

pub(super) struct Peer {
    state: Mutex<State>,
    dismissal: Notify,
}

struct State {
    has_spoken: bool,
    has_signed: bool,
    is_dismissed: bool,
    /// Requests and downloads under way.
    busy: usize,
    /// When it got its place, or when the last of those ended.
    idle_since: Instant,
    /// Since when the gateway has been waiting for it to send.
    awaited_to_send: Option<Instant>,
    /// Since when the gateway has been waiting for it to read.
    awaited_to_read: Option<Instant>,
    /// The time waited and the bytes moved since it last moved [`ENOUGH_BYTES`].
    waited: Duration,
    moved: usize,
}

impl State {
    fn awaited(&mut self, direction: Direction) -> &mut Option<Instant> {
        match direction {
            Direction::FromClient => &mut self.awaited_to_send,
            Direction::ToClient => &mut self.awaited_to_read,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Direction {
    FromClient,
    ToClient,
}

/// Why a client may have to give way, and for how long that has been so. The greatest goes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    Slow(Duration),
    Idle(Duration),
    Keyless(Duration),
}

impl Peer {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(State {
                has_spoken: false,
                has_signed: false,
                is_dismissed: false,
                busy: 0,
                idle_since: Instant::now(),
                awaited_to_send: None,
                awaited_to_read: None,
                waited: Duration::ZERO,
                moved: 0,
            }),
            dismissal: Notify::new(),
        })
    }

    /// It has got a place. The time that it waited for one does not count as idle.
    pub fn note_admitted(&self) {
        self.state.unpoisoned().idle_since = Instant::now();
    }

    pub fn note_spoken(&self) {
        self.state.unpoisoned().has_spoken = true;
    }

    /// To be held while the gateway works on a request that was rightly signed.
    pub fn busy(self: &Arc<Self>) -> Busy {
        let mut state = self.state.unpoisoned();
        state.has_signed = true;
        state.busy += 1;
        Busy(Arc::clone(self))
    }

    /// The gateway is waiting for it to send, or to read.
    pub fn note_awaited(&self, direction: Direction) {
        self.state
            .unpoisoned()
            .awaited(direction)
            .get_or_insert_with(Instant::now);
    }

    pub fn note_moved(&self, direction: Direction, bytes: usize) {
        let mut state = self.state.unpoisoned();
        let waited = state.awaited(direction).take().map(|since| since.elapsed());
        state.waited += waited.unwrap_or_default();
        state.moved += bytes;
        if state.moved >= ENOUGH_BYTES {
            state.waited = Duration::ZERO;
            state.moved = 0;
        }
    }

    pub fn fault(&self) -> Option<Fault> {
        let state = self.state.unpoisoned();
        let idle = state.idle_since.elapsed();
        if state.is_dismissed {
            None
        } else if !state.has_signed {
            let time = if state.has_spoken {
                TIME_TO_SIGN
            } else {
                TIME_TO_SPEAK
            };
            (idle >= time).then_some(Fault::Keyless(idle))
        } else if let Some(since) = state
            .awaited_to_send
            .into_iter()
            .chain(state.awaited_to_read)
            .min()
        {
            let waited = state.waited + since.elapsed();
            (waited >= SLOW_AFTER).then_some(Fault::Slow(waited))
        } else {
            (state.busy == 0 && idle >= LONG_IDLE).then_some(Fault::Idle(idle))
        }
    }

    /// Has its connection closed, which gives back all that it holds.
    pub fn dismiss(&self) {
        self.state.unpoisoned().is_dismissed = true;
        self.dismissal.notify_one();
    }

    pub async fn dismissed(&self) {
        self.dismissal.notified().await;
    }
}

pub(super) struct Busy(Arc<Peer>);

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = self.0.state.unpoisoned();
        state.busy -= 1;
        state.idle_since = Instant::now();
    }
}
