//! What can be typed after `lrrc layout`.

use clap::{Args, value_parser};
use lrrc::Layout;

#[derive(Args)]
#[command(after_help = "\
Examples:
  lrrc layout
  lrrc layout --nodes 14 --losses 4
  lrrc layout exact mbr:8,5,5,1 rs:10+4 msr:10+4")]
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
}
