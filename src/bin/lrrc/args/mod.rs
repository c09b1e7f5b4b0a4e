//! What can be typed. The doc comments here are the help text.

mod bench;
mod gateway;
mod layout;
mod pool;
mod values;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueHint, value_parser};
use lrrc::{Layout, NodeId};

pub use bench::Bench;
pub use gateway::Gateway;
pub use layout::Layouts;
pub use pool::{
    Config, Convert, NodeAdd, NodeCommand, NodeRemove, NodeSet, NodeTraits, Pace, Rebalance,
};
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
    #[command(after_help = "Example:\n  lrrc status vault")]
    Status(StoreOnly),

    /// List what is stored
    #[command(after_help = "Example:\n  lrrc ls vault photos/")]
    Ls(Ls),

    /// Delete objects
    #[command(after_help = "\
Examples:
  lrrc rm vault big.iso
  lrrc rm vault -r photos")]
    Rm(Rm),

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
    /// Store a directory's unchanged files again
    #[arg(long, short)]
    pub force: bool,
    /// Delete from the store what has gone from a directory
    #[arg(long)]
    pub delete: bool,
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
    /// Replace files that exist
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
pub struct Ls {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// Only names that begin with this
    pub prefix: Option<OsString>,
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
