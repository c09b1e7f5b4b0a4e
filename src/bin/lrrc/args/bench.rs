//! What can be typed after `lrrc bench`.

use std::path::PathBuf;

use clap::{Args, ValueHint};
use lrrc::{Layout, NodeId};

use super::values::{node, rate, size};

#[derive(Args)]
#[command(after_help = "\
Examples:
  lrrc bench
  lrrc bench --layout exact --dir /mnt/disk --size 1G
  lrrc bench --link 400Mbit --svg repair.svg
  lrrc bench --link 1Gbit --without 3 --csv")]
pub struct Bench {
    /// Measure this layout; repeatable [default: the common ones]
    #[arg(long = "layout", value_name = "L")]
    pub layouts: Vec<Layout>,
    /// Measure whole stores in this directory, not in memory
    #[arg(long, value_hint = ValueHint::DirPath)]
    pub dir: Option<PathBuf>,
    /// Bytes of data [default: 64M in memory, 128M on a disk; over a link, to
    /// suit the rate]
    #[arg(long, value_name = "N", value_parser = size)]
    pub size: Option<u64>,
    /// Rebuild each node in turn, with all that its helpers send passing
    /// through one link of this rate: 400Mbit, 12MB
    #[arg(long, value_name = "RATE", value_parser = rate)]
    pub link: Option<f64>,
    /// Repair with this node unavailable; repeatable
    #[arg(long, value_name = "I", value_parser = node, value_delimiter = ',')]
    pub without: Vec<NodeId>,
    /// Print the layouts' figures as CSV
    #[arg(long)]
    pub csv: bool,
    /// Also draw the layouts' speeds as a chart in this file
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub svg: Option<PathBuf>,
}
