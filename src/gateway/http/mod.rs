//! All that happens to a request before it reaches an operation.
//!
//! The `server` takes connections and gives each request to `exchange`, which looks at it before
//! `s3s` does. `s3s` then asks `access` who may do what. `stall` cuts off clients that fall silent.

mod access;
mod exchange;
mod server;
mod stall;

pub(super) use access::{Access, Keys};
pub(super) use server::Server;
