//! Taking turns at the lock: among the threads of a process, and among processes.
//!
//! Threads are served in the order in which they came. A process that has to wait takes a *ticket*,
//! a claim on one node with a number above those that are there, and tries the lock once no lower
//! ticket is left. Tickets only make waiting fair. No safety rests on them.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::locks::is_busy;
use super::nodes::Nodes;
use crate::node::{Node, NodeClaim};
use crate::store::error::Result;
use crate::store::progress::Meter;
use crate::sync::Unpoisoned;

const TICKET_PREFIX: &str = "wait-";
const SHORTEST_PAUSE: Duration = Duration::from_micros(500);
/// The longest pause between two tries: on disks, and where a try takes round trips.
const LONGEST_LOCAL_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_REMOTE_PAUSE: Duration = Duration::from_millis(400);
/// A ticket that has been first for this many of the longest pauses is passed: its process may
/// have been stopped.
const PAUSES_TO_PASS: u32 = 10;
/// Processes of release 0.2 take no ticket. So a process that has kept the lock busy for this long
/// leaves it free for longer than they wait between two tries.
const LONGEST_BUSY_SPELL: Duration = Duration::from_secs(1);
const BREAK: Duration = Duration::from_millis(25);

/// What the threads of a process share of waiting for the lock.
#[derive(Default)]
pub(in crate::store) struct Queue {
    state: Mutex<State>,
    turn_ended: Condvar,
}

#[derive(Default)]
struct State {
    /// The number of the next thread to come.
    next: u64,
    /// The number of the thread whose turn it is.
    serving: u64,
    busy_spell: Option<BusySpell>,
    /// Since when other processes have kept this one from the lock.
    kept_out_since: Option<Instant>,
    /// Tickets that were passed, and are not waited for again.
    passed: Vec<TicketNumber>,
}

/// A time in which each turn followed the last at once.
#[derive(Clone, Copy)]
struct BusySpell {
    began: Instant,
    last_turn_ended: Instant,
}

/// One thread's sole right to ask for the lock. It is never held while the pool works.
pub(in crate::store) struct Turn<'a> {
    nodes: &'a Nodes,
    asked_at: Instant,
}

impl<'a> Turn<'a> {
    pub fn take(nodes: &'a Nodes) -> Self {
        let asked_at = Instant::now();
        let queue = &nodes.queue;
        let mut state = queue.state.unpoisoned();
        let number = state.next;
        state.next += 1;
        let mut state = queue
            .turn_ended
            .wait_while(state, |state| state.serving != number)
            .unwrap_or_else(PoisonError::into_inner);

        let now = Instant::now();
        let spell = state
            .busy_spell
            .filter(|spell| now - spell.last_turn_ended < BREAK);
        let began = spell.map_or(now, |spell| spell.began);
        let is_break_due = now - began >= LONGEST_BUSY_SPELL;
        state.busy_spell = Some(BusySpell {
            began: if is_break_due { now + BREAK } else { began },
            last_turn_ended: now,
        });
        drop(state);
        if is_break_due && !nodes.options.is_simulated() {
            std::thread::sleep(BREAK);
        }
        Self { nodes, asked_at }
    }

    /// Calls `try_lock` when this process is next in line, until that succeeds or the wait is over.
    /// Tickets are claims on `ticket_node`.
    pub(super) fn wait_for_lock(
        &self,
        ticket_node: Option<&dyn Node>,
        meter: &Meter,
        mut try_lock: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        let mut line = Line::at(self.nodes, ticket_node);
        let mut wait = None;
        loop {
            let waited = wait.as_ref().map_or(Duration::ZERO, Wait::waited);
            let is_over = wait.as_ref().is_some_and(Wait::is_over);
            if line.is_next(waited) || is_over {
                let outcome = try_lock();
                if outcome.is_ok() {
                    self.note_success(&line);
                }
                if outcome.is_ok() || is_over {
                    return outcome;
                }
            }
            let wait = wait.get_or_insert_with(|| Wait::since(self.nodes, self.kept_out_since()));
            if !wait.is_over() {
                line.join();
                wait.pause(meter)?;
            }
        }
    }

    /// Since when this thread has been waiting for other processes. Its time in line behind a thread
    /// that they blocked counts too.
    fn kept_out_since(&self) -> Instant {
        let mut state = self.nodes.queue.state.unpoisoned();
        let since = *state.kept_out_since.get_or_insert_with(Instant::now);
        since.max(self.asked_at)
    }

    fn note_success(&self, line: &Line<'_>) {
        let mut state = self.nodes.queue.state.unpoisoned();
        state.kept_out_since = None;
        state.passed.clone_from(&line.passed);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let queue = &self.nodes.queue;
        let mut state = queue.state.unpoisoned();
        state.serving += 1;
        if let Some(spell) = &mut state.busy_spell {
            spell.last_turn_ended = Instant::now();
        }
        queue.turn_ended.notify_all();
    }
}

/// A place in line. Two processes that take the same number are ordered by their random ids.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct TicketNumber {
    number: u64,
    id: u64,
}

impl TicketNumber {
    fn parse(claim: &str) -> Option<Self> {
        let (number, id) = claim.strip_prefix(TICKET_PREFIX)?.split_once('-')?;
        Some(Self {
            number: number.parse().ok()?,
            id: u64::from_str_radix(id, 16).ok()?,
        })
    }

    fn claim_name(self) -> String {
        format!("{TICKET_PREFIX}{}-{:016x}", self.number, self.id)
    }
}

struct OwnTicket {
    ticket: TicketNumber,
    _claim: Box<dyn NodeClaim>,
}

/// The ticket at the front of the line.
#[derive(Clone, Copy)]
struct FirstTicket {
    ticket: TicketNumber,
    /// How long this process had waited when the ticket became the first.
    since: Duration,
}

/// The processes that wait for the lock, as one of them sees them.
struct Line<'a> {
    nodes: &'a Nodes,
    /// `None` if tickets are not to be had.
    ticket_node: Option<&'a dyn Node>,
    own: Option<OwnTicket>,
    highest_number: u64,
    first: Option<FirstTicket>,
    passed: Vec<TicketNumber>,
}

impl<'a> Line<'a> {
    fn at(nodes: &'a Nodes, ticket_node: Option<&'a dyn Node>) -> Self {
        Self {
            nodes,
            ticket_node,
            own: None,
            highest_number: 0,
            first: None,
            passed: nodes.queue.state.unpoisoned().passed.clone(),
        }
    }

    /// Whether nobody is ahead, after this process has `waited` so long.
    fn is_next(&mut self, waited: Duration) -> bool {
        let claims = self.ticket_node.and_then(|node| node.claims().ok());
        let claims = claims.unwrap_or_default();
        let tickets = Vec::from_iter(claims.iter().filter_map(|claim| TicketNumber::parse(claim)));
        self.highest_number = tickets.iter().map(|t| t.number).max().unwrap_or(0);
        self.passed.retain(|ticket| tickets.contains(ticket));

        let own = self.own.as_ref().map(|own| own.ticket);
        let is_ahead = |ticket: &TicketNumber| {
            let is_before_own = own.is_none_or(|own| *ticket < own);
            is_before_own && !self.passed.contains(ticket)
        };
        let Some(first) = tickets.into_iter().filter(is_ahead).min() else {
            return true;
        };
        match self.first {
            Some(FirstTicket { ticket, since }) if ticket == first => {
                if waited.saturating_sub(since) > longest_pause(self.nodes) * PAUSES_TO_PASS {
                    self.passed.push(first);
                }
            }
            _ => {
                self.first = Some(FirstTicket {
                    ticket: first,
                    since: waited,
                })
            }
        }
        false
    }

    /// Takes a ticket, unless it has one.
    fn join(&mut self) {
        if self.own.is_some() {
            return;
        }
        let Some(node) = self.ticket_node else {
            return;
        };
        let ticket = TicketNumber {
            number: self.highest_number.saturating_add(1),
            id: self.nodes.random().unwrap_or_default(),
        };
        match node.claim(&ticket.claim_name()) {
            Ok(claim) => {
                self.own = Some(OwnTicket {
                    ticket,
                    _claim: claim,
                })
            }
            Err(error) if is_busy(&error) => {}
            Err(_) => self.ticket_node = None,
        }
    }
}

/// The time that is spent waiting for another process.
pub(in crate::store) struct Wait<'a> {
    nodes: &'a Nodes,
    since: Instant,
    /// The sum of the pauses, which a simulation counts in place of the clock.
    paused: Duration,
}

impl<'a> Wait<'a> {
    pub fn since(nodes: &'a Nodes, since: Instant) -> Self {
        Self {
            nodes,
            since,
            paused: Duration::ZERO,
        }
    }

    fn waited(&self) -> Duration {
        if self.nodes.options.is_simulated() {
            self.paused
        } else {
            self.since.elapsed()
        }
    }

    pub fn is_over(&self) -> bool {
        self.waited() >= self.nodes.options.lock_wait
    }

    /// Sleeps for longer the longer it has waited. It fails if the caller is to stop.
    pub fn pause(&mut self, meter: &Meter) -> Result<()> {
        meter.advance(0)?;
        let longest = longest_pause(self.nodes);
        let pause = (self.waited() / 8).clamp(SHORTEST_PAUSE.max(longest / 100), longest);
        // Of random length, so that two writers that met do not meet again.
        let share = (self.nodes.random()? % 64) as u32;
        let pause = pause * (64 + share) / 128;
        self.paused += pause;
        if !self.nodes.options.is_simulated() {
            std::thread::sleep(pause);
        }
        Ok(())
    }
}

fn longest_pause(nodes: &Nodes) -> Duration {
    if nodes.workers.is_remote() {
        LONGEST_REMOTE_PAUSE
    } else {
        LONGEST_LOCAL_PAUSE
    }
}
