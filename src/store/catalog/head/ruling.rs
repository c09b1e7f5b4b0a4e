//! Keeping what one vote has found, for a repair that goes on to change who may vote.

use super::{Head, find_commit};
use crate::code::NodeId;
use crate::shard::Version;
use crate::store::catalog::holding;
use crate::store::cluster::{Cluster, Member};
use crate::store::error::{Error, Result};

/// What one vote has found.
#[derive(Clone, Default)]
pub(in crate::store) struct Ruling {
    /// The current commit, unless it may be a clone's.
    current: Option<Version>,
    /// The commits of the nodes that have diverged.
    of_clones: Vec<Version>,
}

impl Head {
    /// What this vote has found, for later ones to [abide by](Self::abiding_by).
    ///
    /// Fails if a node only seems to have diverged: a process that got past the lock may have
    /// committed after some nodes were read, and before the others.
    pub fn ruling(&self, cluster: &Cluster) -> Result<Ruling> {
        let latest = |&node: &NodeId| self.holding(node).latest_id();
        let of_clones = Vec::from_iter(self.diverged.iter().filter_map(latest));
        let has_gained_one = |member: &Member| {
            let held = self.holding(member.id);
            let is_known = |id| !of_clones.contains(&id) || held.named().any(|named| named == id);
            holding::has_news(cluster, member, held, is_known).unwrap_or(false)
        };
        if !of_clones.is_empty() && cluster.readable().any(has_gained_one) {
            return Err(Error::overtaken());
        }
        let is_certain = self.votes(cluster, self.commit.id).is_certain();
        Ok(Ruling {
            current: is_certain.then_some(self.commit.id),
            of_clones,
        })
    }

    /// Chooses another commit if an earlier `ruling` has found this one to be a clone's or out of date.
    /// A repair marks nodes as unconfirmed, and those may be the ones whose votes showed that.
    pub fn abiding_by(self, cluster: &Cluster, ruling: &Ruling) -> Result<Self> {
        let current = ruling
            .current
            .and_then(|id| find_commit(&self.holdings, id));
        let out_of_date = current.map_or(&[][..], |commit| &commit.earlier);
        let overruled = [&ruling.of_clones, out_of_date].concat();
        if !overruled.contains(&self.commit.id) {
            return Ok(self);
        }
        self.overruling(cluster, &overruled)
    }
}
