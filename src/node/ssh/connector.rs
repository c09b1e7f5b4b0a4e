//! When to connect: once for everyone in the process, and not again too soon after a failure.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use super::address::Address;
use super::inbox::Failure;
use super::launch::Launcher;
use super::link::Link;
use super::login::log_in;
use crate::node::Settings;
use crate::sync::{PerProcess, Unpoisoned};

/// The rest after a failure that cost no waiting. After a timeout it is counted in time limits.
const SHORT_REST: Duration = Duration::from_secs(2);
const REST_IN_TIMEOUTS: u32 = 4;
/// Each further failure in a row doubles the rest, this many times at most.
const DOUBLINGS: u32 = 3;

pub(super) struct Connector {
    dial: Box<dyn Fn() -> io::Result<Link> + Send + Sync>,
    timeout: Duration,
    /// Held while connecting, so that all callers share one attempt.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    last: Option<Result<Arc<Link>, Failure>>,
    failures: u32,
}

impl Connector {
    pub fn new(
        timeout: Duration,
        dial: impl Fn() -> io::Result<Link> + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            dial: Box::new(dial),
            timeout,
            state: Mutex::default(),
        })
    }

    /// The connector that all nodes with this address and this time limit use while any lives.
    pub fn shared(address: Address, settings: Settings) -> Arc<Self> {
        type Key = (Launcher, Duration);
        static KNOWN: PerProcess<Vec<(Key, Weak<Connector>)>> = PerProcess::new();
        let (launcher, timeout) = (Launcher::from_env(address), settings.timeout);
        let key = (launcher.clone(), timeout);
        KNOWN.with(|known| {
            known.retain(|(_, connector)| connector.strong_count() > 0);
            let same = known.iter().find(|(other, _)| *other == key);
            same.and_then(|(_, connector)| connector.upgrade())
                .unwrap_or_else(|| {
                    let connector = Self::new(timeout, move || log_in(&launcher, timeout));
                    known.push((key, Arc::downgrade(&connector)));
                    connector
                })
        })
    }

    /// A link that is not known to be dead.
    pub fn link(&self) -> io::Result<Arc<Link>> {
        let mut state = self.state.unpoisoned();
        let failed = match &state.last {
            None => None,
            Some(Err(failure)) => Some((failure.clone(), false)),
            Some(Ok(link)) => match link.failure() {
                None => return Ok(Arc::clone(link)),
                Some(failure) => Some((failure.clone(), link.has_worked())),
            },
        };
        if let Some((failure, has_worked)) = failed {
            let earlier = if has_worked { 0 } else { state.failures };
            let rest = match failure.kind {
                ErrorKind::TimedOut => self.timeout.saturating_mul(REST_IN_TIMEOUTS),
                _ => SHORT_REST,
            };
            if failure.at.elapsed() < rest.saturating_mul(1 << earlier) {
                return Err(failure.error());
            }
            state.failures = (earlier + 1).min(DOUBLINGS);
        }
        let attempt = (self.dial)().map(Arc::new);
        let attempt = attempt.map_err(|error| Failure::new(error.kind(), error.to_string()));
        state.last = Some(attempt.clone());
        attempt.map_err(|failure| failure.error())
    }
}
