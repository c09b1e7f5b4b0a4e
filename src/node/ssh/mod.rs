//! Nodes on other hosts, reached through the user's `ssh`. `docs/protocol.md` gives every byte.
//!
//! - Both ends: `frame` cuts the stream into checked pieces, and `message` says what they mean.
//! - This end: `address` parses the location, `launch` runs `ssh`, `link` and `inbox` carry many
//!   calls over it, `login` makes a link, `connector` decides when, and `client` is the [`Node`] on
//!   top, with its files in `files`, and its lock and claims in `holds`.
//! - The far end: `server`.
//!
//! This folder may import the rest of `node`.

mod address;
mod client;
mod connector;
mod files;
mod frame;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod holds;
mod inbox;
mod launch;
mod link;
mod login;
mod message;
mod server;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use server::serve;

use super::{Node, Settings};

/// The node at an `ssh://` address. Nothing is reached until it is first used.
pub(super) fn node(url: &str, settings: Settings) -> Result<Arc<dyn Node>, String> {
    let address = address::Address::parse(url)?;
    let host = address.host.to_lowercase();
    let connector = connector::Connector::shared(address, settings);
    Ok(Arc::new(client::SshNode::new(url, &host, connector)))
}
