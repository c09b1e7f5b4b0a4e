//! Group commit: small writes that wait together share one pack and one commit.
//!
//! The first in the queue leads. It locks the nodes, takes those that have gathered behind it,
//! commits for all, answers each, and hands the lead to the next in the queue.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::mpsc::{Sender, channel};

use super::change::{Applied, Write};
use super::context::Writing;
use super::tidy::Tidy;
use crate::shard::Pack;
use crate::store::catalog::{Outcome, Session};
use crate::store::error::{Error, Result};
use crate::store::status::NodeStatus;
use crate::sync::Unpoisoned;

/// The most changes in one commit.
const MOST_CHANGES: usize = 4096;

/// What a change did, and the nodes that missed it.
pub(super) type Answer = Result<(Applied, Vec<NodeStatus>)>;

enum Message {
    Lead,
    Done(Box<Answer>),
}

struct Request {
    write: Write,
    sender: Sender<Message>,
}

fn answer(sender: &Sender<Message>, answer: Answer) {
    // Its thread waits until it has one, so it is there to take it.
    let _ = sender.send(Message::Done(Box::new(answer)));
}

#[derive(Default)]
pub(in crate::store) struct Group {
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Request>,
    has_leader: bool,
}

/// The lead, which is handed on however its holder ends.
struct Lead<'a> {
    group: &'a Group,
}

impl Drop for Lead<'_> {
    fn drop(&mut self) {
        let mut queue = self.group.queue.unpoisoned();
        let has_left = |next: &Request| next.sender.send(Message::Lead).is_err();
        while queue.waiting.front().is_some_and(has_left) {
            queue.waiting.pop_front();
        }
        queue.has_leader = !queue.waiting.is_empty();
    }
}

impl Group {
    /// Makes a change durable.
    pub(super) fn commit(&self, writing: &Writing, write: Write) -> Answer {
        let is_delete = write.change.is_delete();
        let (sender, messages) = channel();
        let mut queue = self.queue.unpoisoned();
        if !queue.has_leader {
            queue.has_leader = true;
            let _ = sender.send(Message::Lead);
        }
        queue.waiting.push_back(Request { write, sender });
        drop(queue);
        for message in messages {
            match message {
                Message::Lead => {
                    if let Some(tidy) = self.lead(writing, is_delete) {
                        tidy.run();
                    }
                }
                Message::Done(answer) => return *answer,
            }
        }
        let cause = std::io::Error::other("the thread that was committing it panicked");
        Err(Error::io("write")(cause))
    }

    /// Returns what is to be tidied once the lead has been handed on.
    fn lead<'a>(&self, writing: &'a Writing, is_delete: bool) -> Option<Tidy<'a>> {
        let _lead = Lead { group: self };
        match writing.session(is_delete) {
            Ok(session) => commit_all(writing, session, self.take(is_delete)),
            Err(error) => {
                self.fail_all(error);
                None
            }
        }
    }

    fn fail_all(&self, error: Error) {
        let waiting = &mut self.queue.unpoisoned().waiting;
        let own = waiting.pop_front();
        // Only this caller has asked to stop. Any other failure would meet the rest too.
        if !matches!(error, Error::Cancelled) {
            for request in waiting.drain(..) {
                answer(&request.sender, Err(error.duplicate()));
            }
        }
        if let Some(own) = own {
            answer(&own.sender, Err(error));
        }
    }

    /// The leader's request, and as many more as fit. Deletes go apart from puts, since only they
    /// may use a full disk's reserve.
    fn take(&self, deletes: bool) -> Vec<Request> {
        let waiting = &mut self.queue.unpoisoned().waiting;
        let mut taken = Vec::new();
        let mut bytes = 0;
        for request in std::mem::take(waiting) {
            let change = &request.write.change;
            if change.is_delete() == deletes && bytes < Pack::FULL && taken.len() < MOST_CHANGES {
                bytes += change.bytes();
                taken.push(request);
            } else {
                waiting.push_back(request);
            }
        }
        taken
    }
}

fn commit_all<'a>(
    writing: &'a Writing,
    mut session: Session<'_>,
    requests: Vec<Request>,
) -> Option<Tidy<'a>> {
    let mut transaction = session.begin();
    let apply = |request: Request| (request.write.apply(&mut transaction), request.sender);
    let applied = Vec::from_iter(requests.into_iter().map(apply));
    let outcome = if applied.iter().any(|(applied, _)| rests_on_catalog(applied)) {
        transaction.commit_unless_idle()
    } else {
        Ok(Outcome::default())
    };
    let tidy = match &outcome {
        Ok(outcome) => Tidy::due(writing, &session, &outcome.mostly_dead),
        Err(_) => None,
    };
    drop(session);
    for (applied, sender) in applied {
        // A refusal rests on what the commit has made durable, and so waits for it too.
        let result = match &outcome {
            Ok(outcome) => applied.map(|applied| (applied, outcome.missed.clone())),
            Err(error) => Err(error.duplicate()),
        };
        answer(&sender, result);
    }
    tidy
}

/// Whether an answer says anything of what the store holds.
fn rests_on_catalog(applied: &Result<Applied>) -> bool {
    matches!(
        applied,
        Ok(_) | Err(Error::NotFound { .. } | Error::ConditionFailed { .. })
    )
}
