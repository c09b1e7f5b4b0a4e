//! The lock and the claims of one node, each with the process that holds it.

use std::io::{self, ErrorKind};

/// The lock, or a claim.
struct Hold {
    id: usize,
    process: u64,
    /// The name of the claim. The lock has none.
    name: Option<String>,
    state: State,
    has_failed_sync: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Held,
    /// Its file was removed. The holder goes on, and no process can see it.
    Removed,
    /// Its process died or lost the connection, and can change nothing under it.
    Ended,
}

#[derive(Default)]
pub struct Holds {
    all: Vec<Hold>,
    last_id: usize,
}

impl Holds {
    /// Takes the claim called `name`, or else the lock, and returns the id to release it by.
    pub fn take(&mut self, process: u64, name: Option<&str>) -> io::Result<usize> {
        if self.held().any(|hold| hold.name.as_deref() == name) {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.last_id += 1;
        self.all.push(Hold {
            id: self.last_id,
            process,
            name: name.map(str::to_owned),
            state: State::Held,
            has_failed_sync: false,
        });
        Ok(self.last_id)
    }

    pub fn release(&mut self, id: usize) {
        self.all.retain(|hold| hold.id != id);
    }

    fn held(&self) -> impl Iterator<Item = &Hold> {
        self.all.iter().filter(|hold| hold.state == State::Held)
    }

    pub fn is_locked(&self) -> bool {
        self.held().any(|hold| hold.name.is_none())
    }

    /// Each claim that can be seen, after its process.
    pub fn claims(&self) -> impl Iterator<Item = (u64, &str)> {
        (self.held()).filter_map(|hold| Some((hold.process, hold.name.as_deref()?)))
    }

    /// Whether `process` has taken the lock or a claim, and has not let go of it.
    pub fn has_any(&self, process: u64) -> bool {
        self.all.iter().any(|hold| hold.process == process)
    }

    /// Whether the node still takes changes from `process`.
    pub fn admits(&self, process: u64) -> bool {
        (self.all.iter()).any(|hold| hold.process == process && hold.state != State::Ended)
    }

    /// Whether something that was written under this claim may be lost.
    pub fn is_in_doubt(&self, id: usize) -> bool {
        let is_in_doubt = |hold: &Hold| hold.has_failed_sync || hold.state == State::Ended;
        (self.all.iter()).any(|hold| hold.id == id && is_in_doubt(hold))
    }

    pub fn note_failed_sync(&mut self, process: u64) {
        for hold in &mut self.all {
            hold.has_failed_sync |= hold.process == process;
        }
    }

    pub fn end_process(&mut self, process: u64) {
        for hold in self.all.iter_mut().filter(|hold| hold.process == process) {
            hold.state = State::Ended;
        }
    }

    pub fn end_all(&mut self) {
        for hold in &mut self.all {
            hold.state = State::Ended;
        }
    }

    pub fn remove_lock_file(&mut self) {
        self.remove_files(|hold| hold.name.is_none());
    }

    pub fn remove_all_files(&mut self) {
        self.remove_files(|_| true);
    }

    fn remove_files(&mut self, is_chosen: impl Fn(&Hold) -> bool) {
        for hold in &mut self.all {
            if hold.state == State::Held && is_chosen(hold) {
                hold.state = State::Removed;
            }
        }
    }
}
