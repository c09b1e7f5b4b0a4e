//! What all nodes and processes share: the drives, and which calls are to fail.

use std::io::{self, ErrorKind};

use super::dice::Dice;
use super::drive::Drive;
use super::history::Mishap;
use super::holds::Holds;
use super::trace::Trace;

/// One node's drive, and what is about to happen to it.
#[derive(Default)]
pub struct Site {
    pub drive: Drive,
    /// A copy of the drive from some earlier time.
    pub copy: Option<Drive>,
    /// Whether it holds a node of another store, which nothing may change.
    pub foreign: bool,
    pub bucket: bool,
    /// Whether it is of the kind that release 0.2 knew, which offers no claims.
    pub lacks_claims: bool,
    pub away: bool,
    /// A mishap, and the number of calls that go well before it.
    pub mishap: Option<(usize, Mishap)>,
    /// The mishap, once it has struck.
    pub struck: Option<Mishap>,
    pub holds: Holds,
    /// How often it was cut off. A file that was open then is of no more use.
    pub disconnections: usize,
}

impl Site {
    /// Takes the node away, with all that its connections held.
    pub fn disconnect(&mut self) {
        self.away = true;
        self.disconnections += 1;
        self.holds.end_all();
        self.drive.end_processes();
    }
}

#[derive(Default)]
pub struct World {
    pub sites: Vec<Site>,
    pub dice: Dice<'static>,
    /// Calls so far that change something.
    pub steps: usize,
    /// The step before which the process dies.
    pub last_step: Option<usize>,
    /// The files that it commits before it dies.
    pub last_commit: Option<usize>,
    /// Whether it has died, where one process runs at a time.
    pub dead: bool,
    /// The processes that have died, where several run at once.
    pub killed: Vec<u64>,
    /// Processes whose claims for writing are left out of every list.
    pub unseen: Vec<u64>,
    /// Whether nodes that are away answer too, for looking at what exists.
    pub all_seen: bool,
    /// Calls so far that began a file of a commit.
    pub commits: usize,
    /// Calls so far that completed one.
    pub completed_commits: usize,
    /// Calls so far that found another process in the way.
    pub waits: usize,
    /// The last process to start. It tells those of all worlds apart, so that they draw different ids.
    pub process: u64,
    /// The store gives threads to nodes that are no disks when it is opened. To keep all in order,
    /// buckets pass for disks meanwhile.
    pub opening: bool,
    /// Runs before each call to a node, and returns once it is the caller's turn again.
    pub before_call: Option<fn()>,
    pub trace: Option<Trace>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Call {
    Read,
    Lock,
    Name,
    Create,
    Write,
}

impl World {
    /// Node i offers no claims if bit i of `nodes` is set.
    pub fn withhold_claims(&mut self, nodes: u32) {
        for (index, site) in self.sites.iter_mut().enumerate() {
            site.lacks_claims = nodes >> index & 1 == 1;
        }
    }

    pub fn lose_power(&mut self) {
        for site in &mut self.sites {
            site.drive.lose_power(&mut self.dice);
        }
    }

    /// Takes its lock and claims from `process`, and fails all its calls from now on.
    pub fn kill(&mut self, process: u64) {
        self.killed.push(process);
        for site in &mut self.sites {
            site.holds.end_process(process);
        }
    }

    /// Gives every drive a capacity that no history reaches.
    pub fn make_room(&mut self) {
        for site in &mut self.sites {
            site.drive.capacity = Some(1 << 30);
        }
    }

    /// Lets a call through, with the silent mishap that it is to have, or fails it.
    pub fn admit(&mut self, process: u64, index: usize, call: Call) -> io::Result<Option<Mishap>> {
        let changes = !matches!(call, Call::Read | Call::Lock);
        self.dead |= changes && self.last_step == Some(self.steps);
        let site = &mut self.sites[index];
        assert!(
            !changes || site.holds.has_any(process) || std::thread::panicking(),
            "a write with neither the lock nor a claim"
        );
        assert!(
            !changes || !site.foreign,
            "a write to a node of another store"
        );
        let is_dead = self.dead || self.killed.contains(&process);
        if is_dead || (site.away && !self.all_seen) || (changes && !site.holds.admits(process)) {
            return Err(ErrorKind::NotConnected.into());
        }
        self.steps += usize::from(changes);
        let Some((calls, mishap)) = &mut site.mishap else {
            return Ok(None);
        };
        let mishap = *mishap;
        let applies = match mishap {
            Mishap::Error | Mishap::Vanish => true,
            Mishap::ReadOnly => call != Call::Read,
            Mishap::Full => matches!(call, Call::Create | Call::Write),
            Mishap::Torn | Mishap::Lost | Mishap::Misplaced => call == Call::Write,
        };
        if *calls > 0 || !applies {
            *calls = calls.saturating_sub(1);
            return Ok(None);
        }
        site.struck = Some(mishap);
        site.mishap
            .take_if(|_| !matches!(mishap, Mishap::ReadOnly | Mishap::Full));
        match mishap {
            Mishap::Error => Err(io::Error::other("input/output error")),
            Mishap::ReadOnly => Err(ErrorKind::ReadOnlyFilesystem.into()),
            Mishap::Full => Err(ErrorKind::StorageFull.into()),
            Mishap::Vanish => {
                site.disconnect();
                site.drive.lose_power(&mut self.dice);
                Err(ErrorKind::NotConnected.into())
            }
            silent => Ok(Some(silent)),
        }
    }

    /// Notes that the file called `name` is complete.
    pub fn note_commit(&mut self, name: &str) {
        if !name.ends_with(".commit") {
            return;
        }
        self.completed_commits += 1;
        if let Some(left) = &mut self.last_commit {
            *left = left.saturating_sub(1);
            self.dead |= *left == 0;
        }
    }
}
