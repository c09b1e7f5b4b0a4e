//! What can be typed. The doc comments here are the help text.

mod bench;
mod gateway;
mod layout;
mod pool;
mod time;
mod values;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::{Args, Parser, Subcommand, ValueHint, value_parser};
use lrrc::{Layout, NodeId};

pub use bench::Bench;
pub use gateway::Gateway;
pub use layout::Layouts;
pub use pool::{
    Config, Convert, NodeAdd, NodeCommand, NodeRemove, NodeSet, NodeTraits, Pace, Rebalance,
};
use time::time;
use values::{duration, node, size, timeout};

/// Spread files over n nodes, read them back from any k, and rebuild a lost node by moving only as
/// many bytes as it held
#[derive(Parser)]
#[command(name = "lrrc", version, max_term_width = 80, after_help = OVERVIEW)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

const OVERVIEW: &str = "\
Exit codes:
  0  done, or healthy
  1  all is readable, but redundancy is reduced and `repair` has work
  2  wrong usage, an impossible layout, a kernel this CPU lacks
  3  some data cannot be recovered from the nodes at hand
  4  any other failure

Environment:
  LRRC_KERNEL          the kernel to use; `lrrc bench` lists this CPU's
  LRRC_LOG             info or debug shows commits, deletions and nodes left out
  LRRC_SSH             the command that reaches ssh nodes [default: ssh]
  LRRC_REMOTE_COMMAND  how to start lrrc on those hosts [default: lrrc]
  LRRC_ACCESS_KEY and LRRC_SECRET_KEY are what clients of `gateway` sign with

Example:
  lrrc encode vault big.iso
  rm -r vault/node-4
  lrrc repair vault
  lrrc decode vault big.iso -o copy.iso";

#[derive(Args)]
#[command(next_help_heading = "Options for every command")]
pub struct Global {
    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    pub json: bool,
    /// Print no progress and no summary
    #[arg(long, short, global = true)]
    pub quiet: bool,
    /// Threads to work on [default: one for each core]
    #[arg(long, global = true, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,
    /// Do not wait until writes would survive a power loss
    #[arg(long, global = true)]
    pub no_sync: bool,
    /// Use plain reads, not memory maps
    #[arg(long, global = true)]
    pub no_mmap: bool,
    /// How long a node or disk may stay silent
    #[arg(long, global = true, value_name = "DURATION", value_parser = timeout)]
    #[arg(default_value = "30s")]
    pub timeout: Duration,
    /// How long to wait for the lock or another repair: 90s, 30m, 2h
    #[arg(long, global = true, value_name = "DURATION", value_parser = duration)]
    #[arg(default_value = "5s")]
    pub wait: Duration,
}

#[derive(Subcommand)]
pub enum Command {
    /// Store files, directories or standard input
    #[command(after_help = "\
Examples:
  lrrc encode vault big.iso photos
  lrrc encode small --layout rs:4+2 big.iso
  lrrc encode vault photos --delete --exclude '*.tmp' --dry-run
  tar c src | lrrc encode vault - --name src.tar")]
    Encode(Encode),

    /// Get a file or a directory back
    #[command(after_help = "\
Examples:
  lrrc decode vault big.iso -o copy.iso
  lrrc decode vault photos -o restored
  lrrc decode vault photos --as-of 2026-12-24 -o before
  lrrc decode vault big.iso --offset 1M --length 4K -o - | xxd")]
    Decode(Decode),

    /// Rebuild lost nodes, scrub, and heal damaged shards
    #[command(after_help = "\
Examples:
  lrrc repair vault --dry-run
  lrrc repair vault --for 2h --quiet
  lrrc repair vault --node 4 --without 3 --explain")]
    Repair(Repair),

    /// Check every byte on every node, changing nothing
    #[command(after_help = "\
Examples:
  lrrc verify vault
  lrrc verify vault big.iso --quick")]
    Verify(Verify),

    /// Show each node's state, the room left, and the losses that can be borne
    #[command(after_help = "\
Examples:
  lrrc status vault
  lrrc status vault --strict --quiet")]
    Status(Status),

    /// List what is stored
    #[command(after_help = "\
Examples:
  lrrc ls vault photos/
  lrrc ls vault --depth 2 --long
  lrrc ls vault photos/cat.jpg --versions")]
    Ls(Ls),

    /// Delete objects
    #[command(after_help = "\
Examples:
  lrrc rm vault big.iso
  lrrc rm vault -r photos
  lrrc rm vault secret.txt --purge")]
    Rm(Rm),

    /// Make an object or a directory as it was at an earlier time
    #[command(after_help = "\
It needs a history, which `lrrc config` turns on.

Examples:
  lrrc undo vault photos --to 2d --dry-run
  lrrc undo vault photos/cat.jpg --to '2026-12-24 18:30'")]
    Undo(Undo),

    /// Make a store on new nodes, or on existing ones in any order
    #[command(after_help = "\
Example:
  lrrc init vault --layout rs:2+2 --node /mnt/a/vault --node /mnt/b/vault \\
      --node ssh://nas/srv/vault --node s3://bucket/vault")]
    Init(Init),

    /// Add nodes, remove them, or set their zones and capacities
    #[command(
        subcommand,
        after_help = "\
Examples:
  lrrc node add vault /mnt/g/vault
  lrrc node set vault --node 7 --zone attic
  lrrc node remove vault --node 3"
    )]
    Node(NodeCommand),

    /// Move shards so that the most content fits; resumable
    #[command(after_help = "\
Examples:
  lrrc rebalance vault --dry-run
  lrrc rebalance vault --for 2h")]
    Rebalance(Rebalance),

    /// Change the layout in place; resumable
    #[command(after_help = "\
Examples:
  lrrc convert vault --layout rs:4+2 --dry-run
  lrrc convert vault --layout msr:10+4 --for 2h")]
    Convert(Convert),

    /// Show or change a store's settings
    #[command(after_help = "\
Examples:
  lrrc config vault
  lrrc config vault --keep 30d
  lrrc config vault --max-away 2")]
    Config(Config),

    /// Copy a store to another layout or other nodes; resumable
    #[command(after_help = "Example:\n  lrrc copy vault smaller --layout msr:10+4")]
    Copy(Copy),

    /// Bring a store to the newest stored format, with no content copied
    #[command(after_help = "Example:\n  lrrc upgrade vault")]
    Upgrade(StoreOnly),

    /// Compare layouts by cost and protection
    Layout(Layouts),

    /// Measure encode, decode and repair on this machine, or over a slow link
    Bench(Bench),

    /// Serve a store to S3 clients
    Gateway(Gateway),

    /// Be the far end of an ssh node; another lrrc starts this
    #[command(after_help = "\
Example, in ~/.ssh/authorized_keys:
  restrict,command=\"lrrc serve --root /srv/lrrc\" ssh-ed25519 AAAA...")]
    Serve(Serve),

    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(lrrc completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },

    /// Print the manual page
    #[command(after_help = "Example:\n  lrrc man | man -l -")]
    Man,
}

#[derive(Args)]
pub struct Encode {
    /// The store's directory, made if absent
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// A file, a directory, or - for standard input
    #[arg(required = true, value_name = "PATH")]
    pub paths: Vec<PathBuf>,
    /// The layout of a new store [default: exact]; see `lrrc layout`
    #[arg(long, value_name = "L")]
    pub layout: Option<Layout>,
    /// The name in the store [default: the base name of PATH]
    #[arg(long)]
    pub name: Option<OsString>,
    /// Store unchanged files again, and accept that a mount has gone
    #[arg(long, short)]
    pub force: bool,
    /// Delete from the store what has gone from a directory
    #[arg(long)]
    pub delete: bool,
    /// Change nothing if more than this many objects would be deleted
    #[arg(long, value_name = "N")]
    pub max_delete: Option<usize>,
    /// Do not enter other file systems, and keep what the store has of them
    #[arg(long, short = 'x')]
    pub one_file_system: bool,
    /// Fail if the store does not exist
    #[arg(long)]
    pub no_create: bool,
    /// Leave out what this gitignore pattern matches in a directory; repeatable
    #[arg(long, value_name = "PATTERN")]
    pub exclude: Vec<String>,
    /// List what would be stored and deleted, and write nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Decode {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// An object or a directory in the store
    pub name: OsString,
    /// Where to write, or - for standard output [default: the base name of NAME]
    #[arg(long, short, value_name = "OUT")]
    pub output: Option<PathBuf>,
    /// Start at this byte: 4096, 64K, 1GiB
    #[arg(long, value_name = "N", value_parser = size)]
    pub offset: Option<u64>,
    /// Give at most this many bytes
    #[arg(long, value_name = "N", value_parser = size)]
    pub length: Option<u64>,
    /// Give it as it was then: 2026-12-24, '2026-12-24 18:30', 3d
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub as_of: Option<SystemTime>,
    /// Replace files that exist, and write binary data to a terminal
    #[arg(long, short)]
    pub force: bool,
    /// Write zeros for bytes that are lost, and list them
    #[arg(long)]
    pub salvage: bool,
    /// Do not read from this node; repeatable
    #[arg(long, value_name = "I", value_parser = node, value_delimiter = ',')]
    pub without: Vec<NodeId>,
}

#[derive(Args)]
pub struct Repair {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// Only this object or directory
    pub name: Option<OsString>,
    /// Rebuild only this node, reading only its helpers; repeatable
    #[arg(long = "node", value_name = "I", value_parser = node, value_delimiter = ',')]
    pub nodes: Vec<NodeId>,
    /// Treat this node as unavailable and leave it alone; repeatable
    #[arg(long, value_name = "I", value_parser = node, value_delimiter = ',')]
    pub without: Vec<NodeId>,
    /// Find work by metadata alone, missing damage inside packets
    #[arg(long)]
    pub quick: bool,
    /// Scrub for this long, going on where the last scrub stopped: 30m, 2h
    #[arg(long = "for", value_name = "DURATION", value_parser = duration)]
    pub time_limit: Option<Duration>,
    /// Find the objects again when the catalog is lost; deleted ones may return
    #[arg(long, conflicts_with = "name")]
    pub rebuild_catalog: bool,
    /// Also print each rebuild's helpers, their vectors b, Z and the new matrix
    #[arg(long)]
    pub explain: bool,
    /// Show the plan and its cost, and write nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Verify {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// Only this object or directory
    pub name: Option<OsString>,
    /// Read metadata alone, missing damage inside packets
    #[arg(long)]
    pub quick: bool,
}

#[derive(Args)]
pub struct StoreOnly {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
}

#[derive(Args)]
pub struct Status {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// Also exit with 1 if a node is nearly full or read-only, no scrub has finished for a month,
    /// or the last one healed something
    #[arg(long)]
    pub strict: bool,
}

#[derive(Args)]
pub struct Undo {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// An object or a directory in the store; '' for all
    pub name: OsString,
    /// The time to go back to: 2026-12-24, '2026-12-24 18:30', 3d
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub to: SystemTime,
    /// List what would come back and go, and write nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Ls {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// Only names that begin with this
    pub prefix: Option<OsString>,
    /// Give dates, and sizes with their units
    #[arg(long, short)]
    pub long: bool,
    /// Go this many folders down from PREFIX, and give the totals of those below
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub depth: Option<u16>,
    /// Also list the versions that the history keeps, each with its time
    #[arg(long, conflicts_with_all = ["depth", "as_of"])]
    pub versions: bool,
    /// List what was stored then: 2026-12-24, '2026-12-24 18:30', 3d
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub as_of: Option<SystemTime>,
}

#[derive(Args)]
pub struct Rm {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// An object, or with -r a directory
    #[arg(required = true, value_name = "NAME")]
    pub names: Vec<OsString>,
    /// Delete directories and all in them
    #[arg(long, short)]
    pub recursive: bool,
    /// Remove for good, with every version that the history keeps
    #[arg(long)]
    pub purge: bool,
    /// List what would be deleted, and write nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Init {
    /// The store's directory, made if absent
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// The layout [default: that of existing nodes, or exact]
    #[arg(long, value_name = "L")]
    pub layout: Option<Layout>,
    /// A directory, ssh://[user@]host[:port]/path or s3://bucket/prefix; once for each node, and
    /// more than the layout has make a pool [default: STORE/node-1 and so on]
    #[arg(long = "node", value_name = "LOCATION", value_hint = ValueHint::DirPath)]
    pub nodes: Vec<String>,
}

#[derive(Args)]
pub struct Copy {
    /// The store to read, which is not changed
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// The store to write, made if absent
    #[arg(value_hint = ValueHint::DirPath)]
    pub other_store: PathBuf,
    /// The layout of a new OTHER_STORE [default: that of STORE]
    #[arg(long, value_name = "L")]
    pub layout: Option<Layout>,
    /// Also copy the objects that OTHER_STORE has already
    #[arg(long, short)]
    pub force: bool,
}

#[derive(Args)]
pub struct Serve {
    /// Open only nodes in this directory or below it
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub root: Option<PathBuf>,
}
