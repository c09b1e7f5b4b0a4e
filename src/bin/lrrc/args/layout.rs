//! What can be typed after `lrrc layout`.

use clap::{Args, value_parser};
use lrrc::Layout;

use super::values::{failure_rate, node_size, rate};

#[derive(Args)]
#[command(after_help = "\
Examples:
  lrrc layout
  lrrc layout --nodes 14 --losses 4
  lrrc layout exact mbr:8,5,5,1 rs:10+4 msr:10+4
  lrrc layout exact --matrices
  lrrc layout --durability --node-size 20TB --link 100Mbit")]
pub struct Layouts {
    /// msr:k+m, rs:k+m, regen:n,k,d,a, exact[:n,k,d,r] or mbr[:n,k,d,r]
    /// [default: a short list]
    #[arg(value_name = "L", conflicts_with_all = ["nodes", "losses"])]
    pub layouts: Vec<Layout>,
    /// List the best layouts on N nodes [default: three for each loss]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(2..=256))]
    pub nodes: Option<u16>,
    /// List the best layouts that survive any N losses [default: a third of
    /// the nodes, from 1 to 4]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=255))]
    pub losses: Option<u16>,
    /// Print each node's coding matrix [default layout: exact]
    #[arg(long)]
    pub matrices: bool,
    /// Give the chance of losing data in a year
    #[arg(long)]
    pub durability: bool,
    /// For --durability only: the nodes that fail in a year [default: 2%]
    #[arg(long, value_name = "PERCENT", value_parser = failure_rate, requires = "durability")]
    pub failure_rate: Option<f64>,
    /// For --durability only: the bytes on each node [default: 10TB]
    #[arg(long, value_name = "N", value_parser = node_size, requires = "durability")]
    pub node_size: Option<u64>,
    /// For --durability only: the link that all helpers share [default: 1Gbit]
    #[arg(long, value_name = "RATE", value_parser = rate, requires = "durability")]
    pub link: Option<f64>,
    /// Print the table as CSV
    #[arg(long)]
    pub csv: bool,
}
