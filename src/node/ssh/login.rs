//! Logging in: a few at a time to each host, again if the host is too busy, and in turn at the
//! terminal.

use std::io::{self, ErrorKind};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::address::Address;
use super::launch::Launcher;
use super::link::Link;
use crate::sync::Unpoisoned;

/// By default `sshd` begins to drop connections once ten are logging in.
const AT_ONCE: usize = 8;
/// The mean pause before a dropped login is tried again. It doubles with each retry.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const RETRIES: u32 = 5;
/// How long a person may take over a password. It is what `sshd` allows by default.
const TYPING: Duration = Duration::from_secs(120);

/// What ssh says in batch mode at a point where it could have asked the user.
const WANTED_TO_ASK: [&str; 2] = ["Permission denied (", "Host key verification failed"];
/// What it says, in one version or another, when the host hangs up before the login.
const TURNED_AWAY: [&str; 4] = [
    "exchange_identification",
    "Exceeded MaxStartups",
    "Connection closed by",
    "Connection reset by",
];

pub(super) fn log_in(launcher: &Launcher, timeout: Duration) -> io::Result<Link> {
    if !launcher.may_prompt() {
        return log_in_with_retries(launcher, false, timeout, timeout);
    }
    // Hosts that need no answers connect all at once, and the others take turns at the terminal.
    match log_in_with_retries(launcher, true, timeout, timeout) {
        Err(error) if says(&error, &WANTED_TO_ASK) => {
            static TERMINAL: Mutex<()> = Mutex::new(());
            let _turn = TERMINAL.unpoisoned();
            log_in_with_retries(launcher, false, timeout, timeout.max(TYPING))
        }
        result => result,
    }
}

/// Logs in, and tries again if the host turns the login away: other clients, and other names for the
/// same host, can fill its queue whatever this process does. One attempt may take up to `login`.
fn log_in_with_retries(
    launcher: &Launcher,
    batch: bool,
    timeout: Duration,
    login: Duration,
) -> io::Result<Link> {
    let Address { host, path, .. } = &launcher.address;
    let attempt = || {
        // Not for long, or a silent host would cost a time limit for each batch of its nodes.
        let _turn = Turn::take(host, timeout / 4);
        let channel = launcher.start(batch).map_err(|error| {
            let text = format!("cannot connect to {host}: {error}");
            io::Error::new(ErrorKind::NotConnected, text)
        })?;
        Link::open(channel, host, timeout, path, login)
    };
    let started = Instant::now();
    for retry in 0..RETRIES {
        match attempt() {
            Err(error) if was_turned_away(&error) && started.elapsed() < timeout => {
                // Spread out, so that those who were dropped together do not return together.
                let spread = 0.5 + f64::from(getrandom::u32().unwrap_or(0) % 1024) / 1024.0;
                std::thread::sleep((FIRST_PAUSE * (1 << retry)).mul_f64(spread));
            }
            result => return result,
        }
    }
    attempt()
}

fn was_turned_away(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotConnected
        && says(error, &TURNED_AWAY)
        && !says(error, &WANTED_TO_ASK)
}

fn says(error: &io::Error, signs: &[&str]) -> bool {
    let text = error.to_string();
    signs.iter().any(|sign| text.contains(sign))
}

/// The host of each login that is under way in this process.
static UNDER_WAY: Mutex<Vec<String>> = Mutex::new(Vec::new());
static ONE_ENDED: Condvar = Condvar::new();

/// Counts as one login to this host for as long as it lives.
struct Turn(String);

impl Turn {
    /// Waits up to `longest_wait` for the host to have few logins under way.
    fn take(host: &str, longest_wait: Duration) -> Self {
        let host = host.to_lowercase();
        let is_crowded = |hosts: &mut Vec<String>| {
            hosts.iter().filter(|other| **other == host).count() >= AT_ONCE
        };
        let waited = ONE_ENDED.wait_timeout_while(UNDER_WAY.unpoisoned(), longest_wait, is_crowded);
        let (mut hosts, _) = waited.unwrap_or_else(PoisonError::into_inner);
        hosts.push(host.clone());
        Self(host)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut hosts = UNDER_WAY.unpoisoned();
        if let Some(index) = hosts.iter().position(|host| *host == self.0) {
            hosts.swap_remove(index);
        }
        ONE_ENDED.notify_all();
    }
}
