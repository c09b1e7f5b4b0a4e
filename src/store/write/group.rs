//! Group commit: small writes that wait together share one pack and one commit.
//!
//! The first in the queue leads. It locks the nodes, takes those that have gathered behind it,
//! commits for all, answers each, and hands the lead to the next in the queue.

use std::collections::VecDeque;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::change::{Applied, Change, SharedCommit};
use super::options::Condition;
use super::repack::tidy;
use crate::shard::Pack;
use crate::store::catalog::{Catalog, Session};
use crate::store::error::{Error, Result};
use crate::store::progress::Meter;
use crate::store::status::NodeStatus;
use crate::sync::Unpoisoned;

/// The most changes in one commit.
const MOST_CHANGES: usize = 4096;
/// After leaders have kept the lock this long, it is left free for longer than another process
/// waits between two tries.
const LONGEST_HOLD: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(25);

/// What a change did, and the nodes that missed it.
pub(super) type Answer = Result<(Applied, Vec<NodeStatus>)>;

enum Message {
    Lead,
    Done(Box<Answer>),
}

struct Request {
    change: Change,
    condition: Condition,
    sender: Sender<Message>,
}

fn answer(sender: &Sender<Message>, answer: Answer) {
    // Its thread waits until it has one, so it is there to take it.
    let _ = sender.send(Message::Done(Box::new(answer)));
}

#[derive(Default)]
pub(in crate::store) struct Group(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Request>,
    has_leader: bool,
    /// Since when the lock has been held without a pause, and when it was last let go.
    held: Option<[Instant; 2]>,
}

/// The lead, which is handed on however its holder ends.
struct Lead<'a>(&'a Group);

impl Drop for Lead<'_> {
    fn drop(&mut self) {
        let mut queue = self.0.0.unpoisoned();
        if let Some([_, released]) = &mut queue.held {
            *released = Instant::now();
        }
        while queue
            .waiting
            .front()
            .is_some_and(|next| next.sender.send(Message::Lead).is_err())
        {
            queue.waiting.pop_front();
        }
        queue.has_leader = !queue.waiting.is_empty();
    }
}

impl Group {
    /// Makes a change durable.
    pub(super) fn commit(
        &self,
        catalog: &Arc<Catalog>,
        meter: &Meter,
        change: Change,
        condition: Condition,
    ) -> Answer {
        let (sender, messages) = channel();
        let mut queue = self.0.unpoisoned();
        if !std::mem::replace(&mut queue.has_leader, true) {
            let _ = sender.send(Message::Lead);
        }
        queue.waiting.push_back(Request {
            change,
            condition,
            sender,
        });
        drop(queue);
        for message in messages {
            match message {
                Message::Lead => self.lead(catalog, meter),
                Message::Done(answer) => return *answer,
            }
        }
        let cause = std::io::Error::other("the thread that was committing it panicked");
        Err(Error::io("write")(cause))
    }

    fn lead(&self, catalog: &Arc<Catalog>, meter: &Meter) {
        let _lead = Lead(self);
        self.let_others_in();
        match Session::open(catalog, meter) {
            Ok(session) => commit_all(&session, self.take()),
            Err(error) => {
                let mut queue = self.0.unpoisoned();
                let own = queue.waiting.pop_front();
                // Only this caller has asked to stop. Any other failure would meet the rest too.
                if !matches!(error, Error::Cancelled) {
                    (queue.waiting.drain(..))
                        .for_each(|r| answer(&r.sender, Err(error.duplicate())));
                }
                if let Some(own) = own {
                    answer(&own.sender, Err(error));
                }
            }
        }
    }

    fn let_others_in(&self) {
        let (mut queue, now) = (self.0.unpoisoned(), Instant::now());
        match queue.held.filter(|[_, released]| now - *released < PAUSE) {
            Some([since, _]) if now - since < LONGEST_HOLD => {}
            Some(_) => {
                queue.held = Some([now + PAUSE; 2]);
                drop(queue);
                std::thread::sleep(PAUSE);
            }
            None => queue.held = Some([now; 2]),
        }
    }

    /// The leader's request, and as many more as fit. Deletes go apart from puts, since only they
    /// may use a full disk's reserve.
    fn take(&self) -> Vec<Request> {
        let waiting = &mut self.0.unpoisoned().waiting;
        let deletes = waiting
            .front()
            .is_some_and(|first| first.change.is_delete());
        let (mut taken, mut bytes) = (Vec::new(), 0);
        for request in std::mem::take(waiting) {
            if request.change.is_delete() == deletes
                && bytes < Pack::FULL
                && taken.len() < MOST_CHANGES
            {
                bytes += request.change.bytes();
                taken.push(request);
            } else {
                waiting.push_back(request);
            }
        }
        taken
    }
}

fn commit_all(session: &Session, requests: Vec<Request>) {
    let mut shared = match SharedCommit::begin(session) {
        Ok(shared) => shared,
        Err(error) => {
            return requests
                .iter()
                .for_each(|r| answer(&r.sender, Err(error.duplicate())));
        }
    };
    let apply = |request: Request| {
        (
            shared.apply(request.change, &request.condition),
            request.sender,
        )
    };
    let applied = Vec::from_iter(requests.into_iter().map(apply));
    let outcome = shared.commit();
    for (applied, sender) in applied {
        // A refusal may rest on an earlier change of this commit, and so waits for it too.
        let outcome = outcome.as_ref().map_err(Error::duplicate);
        answer(
            &sender,
            outcome.and_then(|outcome| Ok((applied?, outcome.missed.clone()))),
        );
    }
    if let Ok(outcome) = outcome {
        tidy(session, &outcome.mostly_dead);
    }
}
