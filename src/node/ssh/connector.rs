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

/// How long no new connection is tried after a failure that cost no waiting.
const SHORT_BACKOFF: Duration = Duration::from_secs(2);
/// The backoff after a timeout, in time limits.
const BACKOFF_IN_TIMEOUTS: u32 = 4;
/// Each further failure in a row doubles the backoff, this many times at most.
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

/// A connector that nodes share, and what it was made for.
struct SharedConnector {
    launcher: Launcher,
    timeout: Duration,
    connector: Weak<Connector>,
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
        static KNOWN: PerProcess<Vec<SharedConnector>> = PerProcess::new();
        let launcher = Launcher::from_env(address);
        let timeout = settings.timeout;
        KNOWN.with(|known| {
            known.retain(|shared| shared.connector.strong_count() > 0);
            let is_same = |shared: &&SharedConnector| {
                shared.launcher == launcher && shared.timeout == timeout
            };
            if let Some(shared) = known.iter().find(is_same)
                && let Some(connector) = shared.connector.upgrade()
            {
                return connector;
            }
            let own_launcher = launcher.clone();
            let connector = Self::new(timeout, move || log_in(&own_launcher, timeout));
            known.push(SharedConnector {
                launcher,
                timeout,
                connector: Arc::downgrade(&connector),
            });
            connector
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
            let backoff = match failure.kind {
                ErrorKind::TimedOut => self.timeout.saturating_mul(BACKOFF_IN_TIMEOUTS),
                _ => SHORT_BACKOFF,
            };
            if failure.at.elapsed() < backoff.saturating_mul(1 << earlier) {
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
