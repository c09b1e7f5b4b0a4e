//! Places that are no members: marking one that is about to join, and clearing one that has left.

use std::io;
use std::sync::Arc;

use super::locks::{SharedLock, is_busy};
use super::markers::{STAGED_MARKER, write_marker};
use super::member::Member;
use super::probe::{Probe, probe};
use super::survey::Cluster;
use super::{pack_reserve, reserve};
use crate::code::NodeId;
use crate::node::{MARKER, Node};
use crate::shard::{CatalogFile, Enrolment, FileName, Marker};
use crate::store::error::{Error, Result};

/// A place that is locked, and that no member is at.
pub(in crate::store) struct Outside<'a> {
    cluster: &'a Cluster,
    node: &'a dyn Node,
    _lock: Arc<SharedLock>,
}

impl Cluster {
    /// The node of the roster that is at a place, or that is missing from it.
    pub fn member_at(&self, place: usize) -> Option<&Member> {
        self.enrolled()
            .find(|member| member.place_index() == Some(place))
    }

    /// The places that hold what is left of `node`, which has been removed.
    pub fn remains_of(&self, node: NodeId) -> Vec<usize> {
        let holds_it = |&place: &usize| match probe(&*self.nodes.places[place].node) {
            Ok(Probe::Node(found, Some(marker))) => {
                found.store == self.nodes.id
                    && marker.node == node
                    && self.roster.get(node).is_none()
            }
            _ => false,
        };
        let places = 0..self.nodes.places.count();
        places
            .filter(|&place| self.member_at(place).is_none())
            .filter(holds_it)
            .collect()
    }

    /// Fails unless the place is blank, or holds only what a cut-off adding has left.
    pub fn check_vacant(&self, place: usize) -> Result<()> {
        let node = &*self.nodes.places[place].node;
        let location = node.location();
        let unreadable = Error::io(format!("make a node at {location}"));
        let what = match probe(node)? {
            Probe::Blank | Probe::Skipped => return Ok(()),
            Probe::Unreachable(cause) => return Err(unreadable(cause)),
            Probe::Node(found, _) if found.store != self.nodes.id => {
                "a node of another store".into()
            }
            Probe::Node(_, Some(marker)) if self.roster.enrols(marker.node, marker.token) => {
                format!("a copy of node {}", marker.node)
            }
            Probe::Node(..) if count_shards(node).map_err(unreadable)? == 0 => return Ok(()),
            Probe::Node(..) => "shards from an earlier time in this store".into(),
        };
        Err(Error::invalid(format!(
            "{location} holds {what}; empty it first, or give another location"
        )))
    }

    pub fn lock_outside(&self, place: usize) -> Result<Outside<'_>> {
        let place = &self.nodes.places[place];
        let location = place.node.location();
        match place.lock.try_lock(&*place.node, true) {
            Ok(lock) => Ok(Outside {
                cluster: self,
                node: &*place.node,
                _lock: lock,
            }),
            Err(error) if is_busy(&error) => Err(Error::Locked { location }),
            Err(error) => Err(Error::io(format!("write to {location}"))(error)),
        }
    }
}

impl Outside<'_> {
    /// Tries the place, and gives it the marker of `enrolment`.
    pub fn mark(&self, enrolment: &Enrolment) -> Result<()> {
        let Self { cluster, node, .. } = *self;
        let mut roster = cluster.roster.without_former();
        // Only a marker of format 3 has a token, and such a marker must have a roster. The commit
        // then brings the true roster.
        roster.epoch = roster.epoch.max(1);
        let marker = Marker {
            format: roster.format(),
            token: enrolment.token,
            roster: Some(Arc::new(roster)),
            ..cluster.marker_for(enrolment.node)
        };
        let mark = || {
            for warning in node.try_out()? {
                cluster.nodes.notify(warning);
            }
            self.remove_catalog()?;
            write_marker(node, &marker, cluster.nodes.options.sync)
        };
        mark().map_err(Error::io(format!("make a node at {}", node.location())))
    }

    /// Removes the store's own files from a node that has left, but for its marker. Shards that nothing
    /// explains are kept too. Returns how many those are.
    pub fn clear(&self) -> io::Result<usize> {
        self.remove_catalog()?;
        reserve::remove(self.node)?;
        pack_reserve::remove(self.node)?;
        let shards = count_shards(self.node)?;
        self.node.sync().map(|()| shards)
    }

    /// After this, nothing tells which node the place was.
    pub fn remove_marker(&self) -> io::Result<()> {
        let names = [STAGED_MARKER, MARKER].map(String::from);
        self.node.remove_all(&names)?;
        self.node.sync()
    }

    fn remove_catalog(&self) -> io::Result<()> {
        let mut names = self.node.list(CatalogFile::PREFIX)?;
        names.retain(|name| CatalogFile::parse(name).is_some());
        if names.is_empty() {
            return Ok(());
        }
        self.node.remove_all(&names)
    }
}

fn count_shards(node: &dyn Node) -> io::Result<usize> {
    let names = node.list("")?;
    let shards = names.iter().filter_map(|name| FileName::parse(name));
    Ok(shards.count())
}
