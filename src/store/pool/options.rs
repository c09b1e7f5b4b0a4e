//! What the changes to a pool are given, and what they give back.

use std::time::Duration;

use crate::shard::Enrolment;
use crate::store::error::{Error, Result};
use crate::store::status::NodeStatus;

/// What a store is told of a node. What is not set here stays as it is.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct NodeOptions {
    zone: Option<String>,
    capacity: Option<u64>,
}

impl NodeOptions {
    /// Options that change nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// A name of up to 64 bytes for nodes that may be lost together, such as those of one machine. No
    /// zone gets more shards of an extent than that can lose. An empty name takes the node out of its zone.
    pub fn zone(mut self, name: impl Into<String>) -> Self {
        self.zone = Some(name.into());
        self
    }

    /// The most bytes of shards that the node is given. A bucket needs one. Zero takes the limit away.
    pub fn capacity(mut self, bytes: u64) -> Self {
        self.capacity = Some(bytes);
        self
    }

    pub(super) fn apply_to(&self, enrolment: &mut Enrolment) -> Result<()> {
        if let Some(zone) = &self.zone {
            let most = Enrolment::MAX_ZONE_BYTES;
            if zone.len() > most || zone.contains(char::is_control) || zone.trim() != zone {
                return Err(Error::invalid(format!(
                    "{zone:?} cannot name a zone: it takes up to {most} bytes, with no control \
                     character and no space at either end"
                )));
            }
            enrolment.zone.clone_from(zone);
        }
        if let Some(bytes) = self.capacity {
            enrolment.capacity = (bytes > 0).then_some(bytes);
        }
        Ok(())
    }
}

/// What [`Store::add_nodes`](crate::Store::add_nodes) did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Added {
    /// The nodes, in the order in which they were given.
    pub nodes: Vec<NodeStatus>,
    /// Whether they hold only the catalog for now, as under `mbr` and `regen`. A spare takes the place
    /// of a node that is removed, or serves a conversion.
    pub are_spares: bool,
    /// The nodes that did not hear of it. If there are any, a repair has work to do.
    pub missed: Vec<NodeStatus>,
}

/// How a removal, a rebalance or a conversion runs. By default, to its end.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct MoveOptions {
    pub(super) time_limit: Option<Duration>,
    pub(super) dry_run: bool,
}

impl MoveOptions {
    /// Options to run to the end.
    pub fn new() -> Self {
        Self::default()
    }

    /// Begins no extent after this long, but for the first.
    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.time_limit = Some(limit);
        self
    }

    /// Writes nothing, and reports how many extents and bytes would be written.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.dry_run = dry_run;
        self
    }
}

/// The outcome of a removal, a rebalance or a conversion, or in a dry run its forecast.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MoveReport {
    /// Extents that were moved or converted.
    pub extents: u64,
    /// Bytes read from the nodes' storage.
    pub bytes_read: u64,
    /// Bytes passed on by the nodes that were read.
    pub bytes_transferred: u64,
    /// Bytes of new shards.
    pub bytes_written: u64,
    /// About the bytes of new shards that another run would write.
    pub bytes_left: u64,
    /// Whether nothing is left to do.
    pub is_finished: bool,
    /// Extents that stay as they are, since some of each cannot be read from the nodes at hand.
    pub unreadable_extents: u64,
    /// Whether every extent has all its shards on nodes at hand, as far as their names tell.
    pub has_full_redundancy: bool,
    /// The nodes that were not reached.
    pub missed: Vec<NodeStatus>,
    /// Anything else that a person should know.
    pub notes: Vec<String>,
}
