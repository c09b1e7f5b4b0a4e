//! Bringing a store to the newest format.

use super::context::Writing;
use crate::shard::{FORMAT, Roster};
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
    /// The first commit migrates a store of format 1, and one that has a roster is of the newest format.
    pub fn upgrade(&self) -> Result<Upgraded> {
        let mut session = self.session(true)?;
        let roster = Roster::clone(&session.cluster().roster);
        let from = if session.view().head.needs_migration() {
            1
        } else {
            roster.format()
        };
        let mut outcome = session.begin().commit_unless_idle()?;
        if roster.is_implied() {
            outcome = session.change_roster(roster, &self.meter)?;
        }
        Ok(Upgraded {
            from,
            to: FORMAT,
            missed: outcome.missed,
        })
    }
}
