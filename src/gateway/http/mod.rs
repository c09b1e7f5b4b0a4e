//! All that happens to a request before it reaches an operation.
//!
//! The `server` takes connections, each on a `socket` and perhaps under `tls`, and gives each request to
//! `exchange`. That has `admission` check it and `body` decode its body, before `s3s` sees either. `s3s` then
//! asks `access` whether the operation is allowed. `monitor` serves the metrics.

mod access;
pub(super) mod admission;
pub(super) mod body;
mod exchange;
mod monitor;
mod server;
mod socket;
mod tls;

pub(super) use access::Access;
pub(super) use exchange::Front;
pub(super) use server::Server;
pub use tls::Tls;
