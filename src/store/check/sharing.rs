//! Which nodes are likely to be lost together.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::code::NodeId;
use crate::node::Storage;
use crate::store::cluster::Cluster;

/// The nodes at hand that share a file system or a host, as far as they can tell.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sharing {
    /// Each group of two or more nodes on one file system.
    pub file_systems: Vec<Vec<NodeId>>,
    /// Each group of two or more nodes on one machine or service.
    pub hosts: Vec<Vec<NodeId>>,
}

impl Sharing {
    /// How many file systems, whichever they are, may go if `node_losses` nodes may.
    pub fn bearable_file_systems(&self, node_losses: usize) -> usize {
        bearable_groups(self.file_systems.iter().map(Vec::len), node_losses)
    }

    /// How many hosts, whichever they are, may go if `node_losses` nodes may.
    pub fn bearable_hosts(&self, node_losses: usize) -> usize {
        bearable_groups(self.hosts.iter().map(Vec::len), node_losses)
    }

    /// Asks every member, and also returns what each has said.
    pub(in crate::store) fn ask(cluster: &Cluster) -> (Self, Vec<Storage>) {
        let storages = cluster.nodes.workers.ask(&cluster.members, |member| {
            let storage = member.readable().and_then(|node| node.storage().ok());
            storage.unwrap_or_default()
        });
        let nodes = || cluster.roster.members().zip(&storages);
        let on_file_systems = nodes().filter_map(|(node, storage)| {
            Some(((&storage.host, storage.file_system.as_ref()?), node))
        });
        // A node that says nothing at all is not thereby on this machine.
        let on_hosts = nodes().filter(|(_, storage)| **storage != Storage::default());
        let sharing = Self {
            file_systems: groups(on_file_systems),
            hosts: groups(on_hosts.map(|(node, storage)| (&storage.host, node))),
        };
        (sharing, storages)
    }
}

fn groups<K: Ord>(nodes: impl Iterator<Item = (K, NodeId)>) -> Vec<Vec<NodeId>> {
    let mut groups: BTreeMap<K, Vec<NodeId>> = BTreeMap::new();
    for (key, node) in nodes {
        groups.entry(key).or_default().push(node);
    }
    let mut shared = Vec::from_iter(groups.into_values().filter(|group| group.len() > 1));
    shared.sort();
    shared
}

/// How many groups of these `sizes` may go if `node_losses` nodes may. At worst the largest groups
/// go first, and then the nodes that are alone.
pub(super) fn bearable_groups(sizes: impl Iterator<Item = usize>, mut node_losses: usize) -> usize {
    let mut sizes = Vec::from_iter(sizes);
    sizes.sort_by_key(|&size| Reverse(size));
    for (lost, size) in sizes.iter().enumerate() {
        match node_losses.checked_sub(*size) {
            Some(left) => node_losses = left,
            None => return lost,
        }
    }
    sizes.len() + node_losses
}
