//! What can be typed after `lrrc gateway`.

use std::path::PathBuf;

use clap::{Args, ValueHint};

#[derive(Args)]
#[command(after_help = "\
Clients sign their requests with the keys in LRRC_ACCESS_KEY and LRRC_SECRET_KEY,
which must be set. A bucket is a top-level folder of the store.

Example:
  lrrc gateway vault
  restic -r s3:http://127.0.0.1:9000/backup init")]
pub struct Gateway {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,

    /// The address and port to take plain HTTP on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9000")]
    pub listen: String,

    /// Refuse every write
    #[arg(long)]
    pub read_only: bool,
}
