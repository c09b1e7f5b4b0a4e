//! Bringing a store to the newest format.

use super::context::Writing;
use crate::shard::FORMAT;
use crate::store::error::Result;
use crate::store::status::NodeStatus;

/// What [`Store::upgrade`](crate::Store::upgrade) did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Upgraded {
    /// The format that the store had.
    pub from: u32,
    /// The format that it has now.
    pub to: u32,
    /// The nodes that were not reached. If there are any, a repair has work to do.
    pub missed: Vec<NodeStatus>,
}

impl Writing {
    /// Every commit is of the newest format, so the first one migrates.
    pub fn upgrade(&self) -> Result<Upgraded> {
        let mut session = self.session(true)?;
        let needs_migration = session.view().head.needs_migration();
        let missed = if needs_migration || session.view().head.is_stored() {
            session.begin().commit_unless_idle()?.missed
        } else {
            session.cluster().missed()
        };
        Ok(Upgraded {
            from: if needs_migration { 1 } else { FORMAT },
            to: FORMAT,
            missed,
        })
    }
}
