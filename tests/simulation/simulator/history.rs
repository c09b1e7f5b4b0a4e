//! What can happen to a store. Nodes are counted from 0 here, and objects go by a number.
//!
//! Every event makes sense in any state, so any of them can be left out of a history.

/// The objects that a history has.
pub const NAMES: [&str; 3] = ["a", "b", "c"];

#[derive(Clone, Debug)]
pub struct History {
    pub layout: &'static str,
    /// Node i is a bucket if bit i is set.
    pub buckets: u32,
    /// Node i offers no claims, like one of release 0.2, if bit i is set.
    pub without_claims: u32,
    pub packet_bytes: usize,
    /// Bytes of attributes that each object has. Many make the catalog's runs pile up and merge.
    pub padding: usize,
    /// Whether the store begins in format 1, with some objects in it.
    pub format_1: bool,
    /// Whether an event is skipped if it would take the store past the losses that it can bear.
    pub within_budget: bool,
    /// Decides what the events leave open, such as what survives a power loss.
    pub seed: u64,
    pub events: Vec<Event>,
}

#[derive(Clone, Debug)]
pub enum Event {
    Do(Op),
    Try(Op, Vec<Fault>),
    /// `verify` and a dry run, which must change nothing and promise no more than is true.
    Audit,
    /// The process ends, and another opens the store.
    Restart,
    PowerLoss,
    Leave(usize),
    Return(usize),
    Wipe(usize),
    /// Makes a copy of a node.
    Save(usize),
    /// The same from a copy of the whole store, which has gone on with these writes of its own.
    SaveFromClone(usize, Vec<(usize, Option<usize>)>),
    /// Puts that copy in the node's place.
    PutBack(usize),
    /// A node of another store takes its place, until it is wiped.
    Foreign(usize),
    /// One of the node's shards or files of the catalog is harmed.
    Rot(usize, Harm),
    RotMarker(usize),
    /// A bit flips in one object on every node, each in another stripe.
    Scatter(usize),
}

#[derive(Clone, Debug)]
pub enum Op {
    /// An object, and its size.
    Put(usize, usize),
    /// The same through a writer, which stays open while another operation runs.
    Stream(usize, usize, Option<Box<Op>>),
    Delete(usize),
    /// Objects, each with a size or else deleted.
    Batch(Vec<(usize, Option<usize>)>),
    /// A batch that writes an object only if it is not settled, as a resumed copy does.
    Resume(usize, usize),
    Repair,
    QuickRepair,
    RepairNode(usize),
    /// A repair that names every node, and so rebuilds the blank ones.
    Rebuild,
    /// The same, after making a new catalog from the extents.
    RebuildCatalog,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The process dies after this many calls that change something. The caches stay.
    Kill(usize),
    /// The same, and the caches are lost.
    PowerCut(usize),
    /// The process dies as soon as it has committed this many files.
    KillInCommit(usize),
    /// A node has a mishap after this many calls of any kind.
    At(usize, usize, Mishap),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    /// One call fails.
    Error,
    ReadOnly,
    Full,
    /// The node loses its power, and is away from then on.
    Vanish,
    /// A write reports success, and only its start is stored.
    Torn,
    /// A write reports success, and nothing is stored.
    Lost,
    /// A write reports success, and lands elsewhere in its file or in another.
    Misplaced,
}

#[derive(Clone, Copy, Debug)]
pub enum Harm {
    Flip,
    Zero,
    BadSector,
    Truncate,
    Grow,
    Remove,
    /// It gets the bytes of some other file, of any node.
    Swap,
    /// One digit of its name changes.
    Rename,
    /// An empty file appears beside it, with the name of a later write.
    Forge,
}
