//! What can be typed after `lrrc layout`.

use clap::Args;
use lrrc::Layout;

#[derive(Args)]
#[command(after_help = "\
Examples:
  lrrc layout
  lrrc layout exact mbr:8,5,5,1 rs:10+4")]
pub struct Layouts {
    /// exact, exact:n,k,d,r, mbr, mbr:n,k,d,r or rs:k+m [default: a short list]
    #[arg(value_name = "L")]
    pub layouts: Vec<Layout>,
}
