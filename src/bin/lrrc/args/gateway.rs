//! What can be typed after `lrrc gateway`.

use std::path::PathBuf;

use clap::{Args, ValueHint};

#[derive(Args)]
#[command(after_help = "\
Clients sign their requests with the keys in LRRC_ACCESS_KEY and LRRC_SECRET_KEY,
which must be set. LRRC_READ_ACCESS_KEY and LRRC_READ_SECRET_KEY may hold a
second pair that can only read. A bucket is a top-level folder of the store.

Example:
  lrrc gateway vault
  restic -r s3:http://127.0.0.1:9000/backup init")]
pub struct Gateway {
    /// The store's directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: PathBuf,

    /// The address and port to serve on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9000")]
    pub listen: String,

    /// Refuse every write
    #[arg(long)]
    pub read_only: bool,

    /// Speak HTTPS, with the certificates in this PEM file; SIGHUP reads it again
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,

    /// The PEM file with the certificate's private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,

    /// The host's name, so that BUCKET.NAME means a bucket; repeatable
    #[arg(long, value_name = "NAME")]
    pub domain: Vec<String>,

    /// Serve /metrics and /health on this address and port, with no key
    #[arg(long, value_name = "ADDRESS")]
    pub metrics: Option<String>,
}
