//! What can be typed to change a store's nodes, its layout and its settings.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand, ValueHint};
use lrrc::{Layout, NodeId};

use super::values::{duration, node, size};

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Add nodes, with no content copied
    #[command(after_help = "\
Examples:
  lrrc node add vault /mnt/g/vault /mnt/h/vault
  lrrc node add vault ssh://nas/srv/vault --zone nas
  lrrc node add vault s3://bucket/vault --capacity 2TiB")]
    Add(NodeAdd),

    /// Change a node's zone or capacity
    #[command(after_help = "\
Examples:
  lrrc node set vault --node 1,2 --zone attic
  lrrc node set vault --node 7 --capacity 500G")]
    Set(NodeSet),

    /// Move the shards of nodes, live or dead, to the others; resumable
    #[command(after_help = "\
Examples:
  lrrc node remove vault --node 3 --dry-run
  lrrc node remove vault --node 3,5 --for 2h")]
    Remove(NodeRemove),
}

#[derive(Args)]
pub struct NodeAdd {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// A directory, ssh://[user@]host[:port]/path or s3://bucket/prefix
    #[arg(required = true, value_name = "LOCATION", value_hint = ValueHint::DirPath)]
    pub locations: Vec<String>,
    #[command(flatten)]
    pub traits: NodeTraits,
}

#[derive(Args)]
pub struct NodeSet {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// The node to change; repeatable
    #[arg(long = "node", required = true, value_name = "I")]
    #[arg(value_parser = node, value_delimiter = ',')]
    pub nodes: Vec<NodeId>,
    #[command(flatten)]
    pub traits: NodeTraits,
}

#[derive(Args)]
pub struct NodeTraits {
    /// A name for nodes that may be lost together, or '' for none
    #[arg(long, value_name = "NAME")]
    pub zone: Option<String>,
    /// The most that each is given to hold, or 0 for no limit; a bucket needs one
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub capacity: Option<u64>,
}

#[derive(Args)]
pub struct NodeRemove {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// The node to remove; repeatable
    #[arg(long = "node", required = true, value_name = "I")]
    #[arg(value_parser = node, value_delimiter = ',')]
    pub nodes: Vec<NodeId>,
    /// The rest of `--node 3 5`. If the option took them itself, it would also take a STORE after it.
    #[arg(hide = true, value_name = "I", value_parser = node)]
    pub more_nodes: Vec<NodeId>,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args)]
pub struct Rebalance {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args)]
pub struct Convert {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// The new layout; see `lrrc layout`
    #[arg(long, value_name = "L")]
    pub layout: Layout,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args)]
pub struct Pace {
    /// Stop after this long, and go on when run again: 30m, 2h
    #[arg(long = "for", value_name = "DURATION", value_parser = duration)]
    pub time_limit: Option<Duration>,
    /// Show how much would be written, and write nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Config {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
    /// How many nodes a write may miss
    #[arg(long, value_name = "N")]
    pub max_away: Option<usize>,
    /// Keep what is replaced or deleted for this long: 30d, or 0 for not at all. Older versions are
    /// removed now
    #[arg(long, value_name = "DURATION", value_parser = super::time::keep)]
    pub keep: Option<Duration>,
}
