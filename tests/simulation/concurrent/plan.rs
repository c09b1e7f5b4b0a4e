//! What the processes are to do, and what happens to them. Nodes and names are counted from 0.

use std::fmt;

#[derive(Clone, Debug)]
pub struct Plan {
    pub setting: Setting,
    /// What one actor does before the others start.
    pub prologue: Vec<Task>,
    /// The tasks of each actor, in turn. One that is killed goes on in a new process.
    pub actors: Vec<Vec<Task>>,
}

#[derive(Clone, Copy, Debug)]
pub struct Setting {
    pub layout: &'static str,
    /// Node i is a bucket if bit i is set.
    pub buckets: u32,
    /// Node i offers no claims if bit i is set.
    pub without_claims: u32,
    pub packet_bytes: usize,
    /// Bytes of attributes that each object has. Many make the catalog's runs pile up and merge.
    pub padding: usize,
    pub trouble: Trouble,
    /// Whether a process waits for the lock, or gives up at once.
    pub waits_for_lock: bool,
    /// The most calls that a process makes in one turn.
    pub longest_burst: usize,
    /// Decides the turns, and what the faults leave open.
    pub seed: u64,
}

/// The faults of a history, beside kills and power losses. Two kinds would pass the layout's budget.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    None,
    WeakNode(usize),
    FullDisks,
    RemovedLock,
    UnseenClaims,
}

#[derive(Clone, Debug)]
pub struct Task {
    pub op: Op,
    /// Those whose moment does not come happen at the end.
    pub faults: Vec<(Moment, Fault)>,
}

#[derive(Clone, Debug)]
pub enum Op {
    /// A name, and the size of its content.
    Put(usize, usize),
    Stream(usize, usize),
    /// A stream that is dropped unfinished.
    Abandon(usize, usize),
    PutIfAbsent(usize, usize),
    /// Reads the version, and writes on the condition that it is still that.
    Update(usize, usize),
    Delete(usize),
    /// Distinct names, each with a size or else deleted.
    Batch(Vec<(usize, Option<usize>)>),
    /// A batch that writes an object only if it is not settled, as a resumed copy does.
    Resume(Vec<(usize, Option<usize>)>),
    Get(usize),
    List,
    Verify,
    QuickVerify,
    DryRun,
    Repair,
    QuickRepair,
    /// A repair that names every node, and so rebuilds a blank one.
    Rebuild,
}

impl Op {
    pub fn is_read_only(&self) -> bool {
        matches!(
            self,
            Self::Get(_) | Self::List | Self::Verify | Self::QuickVerify | Self::DryRun
        )
    }
}

/// A point in an operation.
#[derive(Clone, Copy, Debug)]
pub enum Moment {
    /// After this many calls to nodes.
    Calls(usize),
    /// After this many that change something.
    Changes(usize),
    /// After it has completed this many files of commits.
    CommitFiles(usize),
    End,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The process does nothing until others have finished this many operations, or wait for it.
    Stall(usize),
    Kill,
    /// Every process dies, and the caches are lost.
    PowerLoss,
    Leave(usize),
    Return(usize),
    Wipe(usize),
    /// One of the node's files is removed, or a bit of it flips.
    Rot(usize),
    /// The node's next call fails.
    Error(usize),
    /// Other data leaves only so many blocks free on node i, if bit i is set.
    Fill {
        nodes: u32,
        blocks: usize,
    },
    /// The other data leaves every disk.
    Free,
    /// The lock file is removed on every node.
    RemoveLock,
    /// From now on nobody sees the claims under which this process writes.
    HideClaims,
}

impl Fault {
    /// Whether it happens even if its process has died.
    pub fn is_of_nodes(self) -> bool {
        !matches!(self, Self::Stall(_) | Self::Kill | Self::PowerLoss)
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "    {:?}", self.setting)?;
        writeln!(f, "    first: {:?}", self.prologue)?;
        (self.actors.iter()).try_for_each(|tasks| writeln!(f, "    actor: {tasks:?}"))
    }
}
