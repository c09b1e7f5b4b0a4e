//! Choosing the actor that makes the next call.

use crate::simulator::dice::Dice;

/// A stall ends once others have found a process in their way this often, since it may be that one.
const MOST_WAITS: usize = 8;

struct Stall {
    actor: usize,
    /// The operations that others are yet to finish.
    answers_left: usize,
    waits: usize,
}

pub struct Schedule {
    dice: Dice<'static>,
    longest_burst: usize,
    current: Option<usize>,
    calls_left: usize,
    /// The oldest comes first.
    stalls: Vec<Stall>,
}

impl Schedule {
    pub fn new(seed: u64, longest_burst: usize) -> Self {
        Self {
            dice: Dice::new(seed),
            longest_burst,
            current: None,
            calls_left: 0,
            stalls: Vec::new(),
        }
    }

    /// One of the actors below `count` that have work left, if any has.
    pub fn next(&mut self, count: usize, has_work: impl Fn(usize) -> bool) -> Option<usize> {
        if self.calls_left == 0 || !self.current.is_some_and(&has_work) {
            self.current = self.choose(Vec::from_iter((0..count).filter(|&a| has_work(a))));
            self.calls_left = 1 + self.dice.below(self.longest_burst);
        }
        self.calls_left -= 1;
        self.current
    }

    /// It takes another than the current one if it can.
    fn choose(&mut self, mut actors: Vec<usize>) -> Option<usize> {
        self.stalls.retain(|stall| actors.contains(&stall.actor));
        actors.retain(|&actor| self.stalls.iter().all(|stall| stall.actor != actor));
        if actors.len() > 1 {
            actors.retain(|&actor| Some(actor) != self.current);
        }
        if actors.is_empty() {
            return (!self.stalls.is_empty()).then(|| self.stalls.remove(0).actor);
        }
        Some(self.dice.pick(&actors))
    }

    pub fn stall(&mut self, actor: usize, answers: usize) {
        self.stalls.retain(|stall| stall.actor != actor);
        self.stalls.push(Stall {
            actor,
            answers_left: answers,
            waits: 0,
        });
        self.calls_left = 0;
    }

    /// The current actor has found another in its way, and gives up its turn.
    pub fn note_wait(&mut self) {
        self.calls_left = 0;
        self.stalls.retain_mut(|stall| {
            stall.waits += 1;
            stall.waits < MOST_WAITS
        });
    }

    pub fn note_answer(&mut self) {
        self.stalls.retain_mut(|stall| {
            stall.answers_left -= 1;
            stall.answers_left > 0
        });
    }
}
