//! What can be typed after `lrrc gateway`.

use std::path::PathBuf;

use clap::{Args, ValueHint};

#[derive(Args)]
#[command(after_help = "Example:\n  lrrc gateway vault")]
pub struct Gateway {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,
}
