//! What one key must behave like, for Porcupine's check of linearizability.

use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

/// The end of an operation that got no answer, and so may take effect at any later time or never.
pub const NEVER: i64 = i64::MAX;

/// What a key holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Value {
    /// Stands for the content.
    pub id: u64,
    /// Whether its e-tag is the content's MD5. A copy makes it so, and keeps the content.
    pub has_md5: bool,
}

pub type State = Option<Value>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// A put, or with `None` a delete.
    Write(State),
    Read(State),
    /// A read that shows no e-tag.
    ReadContent(u64),
    /// A conditional write that was made.
    Swap {
        from: State,
        to: State,
    },
    /// A conditional write that got no answer.
    TrySwap {
        from: State,
        to: State,
    },
    /// A conditional write that was refused, since the key did not hold this.
    Refused(State),
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub began: i64,
    pub ended: i64,
    pub step: Step,
}

#[derive(Clone, Debug)]
struct Key;

impl Model for Key {
    type State = State;
    type Op = Step;
    type Metadata = ();

    fn init() -> State {
        None
    }

    fn step(&state: &State, &step: &Step) -> (bool, State) {
        match step {
            Step::Write(to) => (true, to),
            Step::Read(seen) => (state == seen, state),
            Step::ReadContent(id) => (state.is_some_and(|value| value.id == id), state),
            Step::Swap { from, to } => (state == from, to),
            Step::TrySwap { from, to } => (true, if state == from { to } else { state }),
            Step::Refused(expected) => (state != expected, state),
        }
    }
}

pub fn is_linearizable(history: &[Event]) -> bool {
    let operation = |event: &Event| Operation::<Key> {
        client_id: None,
        call_time: event.began,
        return_time: event.ended,
        op: event.step,
        metadata: None,
    };
    let operations = Vec::from_iter(history.iter().map(operation));
    match check_operations_timeout(&operations, Duration::from_secs(100)) {
        CheckResult::Ok => true,
        CheckResult::Illegal => false,
        CheckResult::Unknown => panic!("the checker gave up on {history:?}"),
    }
}

#[test]
fn the_check_fails_on_each_kind_of_wrong_history() {
    use Step::{Read, Refused, Swap, Write};
    let [a, b, c] = [1, 2, 3].map(|id| Some(Value { id, has_md5: true }));
    let check = |events: &[(i64, i64, Step)]| {
        let event = |&(began, ended, step): &(i64, i64, Step)| Event { began, ended, step };
        is_linearizable(&Vec::from_iter(events.iter().map(event)))
    };
    // An acknowledged write is lost, and one that was not may be.
    assert!(!check(&[(0, 1, Write(a)), (2, 3, Read(None))]));
    assert!(check(&[(0, NEVER, Write(a)), (2, 3, Read(None))]));
    // A write that was seen is taken back.
    assert!(!check(&[
        (0, NEVER, Write(a)),
        (2, 3, Read(a)),
        (4, 5, Read(None))
    ]));
    // Two writes meet one condition.
    let swap = |to| Swap { from: a, to };
    assert!(!check(&[
        (0, 1, Write(a)),
        (2, 5, swap(b)),
        (3, 4, swap(c))
    ]));
    assert!(check(&[
        (0, 1, Write(a)),
        (2, 5, swap(b)),
        (3, 4, Refused(a))
    ]));
    // A slow put is dropped for a write that read the state before it.
    let slow = |last| {
        [
            (0, 1, Write(a)),
            (2, 5, Write(b)),
            (3, 4, swap(c)),
            (6, 7, Read(last)),
        ]
    };
    assert!(!check(&slow(c)));
    assert!(check(&slow(b)));
}
