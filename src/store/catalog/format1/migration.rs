//! From format 1 to format 2: a commit, and then new markers.

use super::names::is_nameless;
use crate::code::NodeId;
use crate::shard::{CATALOG_FORMAT, Entry, FileName, Marker, PerNode, Version};
use crate::store::catalog::holding::Holding;
use crate::store::cluster::config::Config;
use crate::store::cluster::{Cluster, Member, Nodes};

pub(in crate::store) fn has_old_marker(member: &Member) -> bool {
    matches!(&member.marker, Some(marker) if marker.format == 1)
}

/// Whether a node's marker is of a later format, and confirmed.
pub(in crate::store::catalog) fn is_migrated(member: &Member) -> bool {
    matches!(&member.marker, Some(marker) if marker.format > 1 && marker.confirmed)
}

/// A node of format 1 votes as if it had a commit from before all others.
pub(in crate::store::catalog) fn commit_before_all(member: &Member) -> Option<Version> {
    has_old_marker(member).then(Version::default)
}

pub(in crate::store::catalog) fn has_only_old_files(files: &[(FileName, NodeId)]) -> bool {
    files.iter().all(|(file, _)| file.extent.has_named_key())
}

/// How far the nodes have come. In a store that began in a later format, all have arrived.
pub(in crate::store::catalog) struct Migration {
    pub migrated_nodes: usize,
    /// The nodes that by themselves would read the store by its commits.
    pub in_effect_on: usize,
}

impl Migration {
    /// A migration takes effect with its first marker, or on a node that has none of format 1.
    pub fn of(cluster: &Cluster, holdings: &PerNode<Holding>) -> Self {
        let has_commit = |member: &Member| holdings[member.id].latest.is_some();
        let has_effect = |member: &&Member| {
            is_migrated(member) || (!has_old_marker(member) && has_commit(member))
        };
        Self {
            migrated_nodes: cluster.members.iter().filter(|m| is_migrated(m)).count(),
            in_effect_on: cluster.members.iter().filter(has_effect).count(),
        }
    }
}

/// Whether migrating would fix one of `entries` as nameless, though a node that is away may still
/// have its name.
pub(in crate::store::catalog) fn would_lose_a_name(
    cluster: &Cluster,
    mut entries: impl Iterator<Item = Entry>,
) -> bool {
    !cluster.away().is_empty() && entries.any(|entry| is_nameless(&entry))
}

/// Raises the format in `lrrc.toml` before a migration. The new markers keep earlier releases out
/// too, but only those that reach a node which has one.
pub(in crate::store::catalog) fn shut_out_old_releases(nodes: &Nodes) {
    if let Some(directory) = &nodes.directory
        && let Err(error) = Config::raise_format(directory, CATALOG_FORMAT, nodes.options.sync)
    {
        tracing::warn!(%error, "lrrc.toml still names format 1");
    }
}

pub(in crate::store::catalog) fn announce(nodes: &Nodes) {
    nodes.notify(format!(
        "migrated the store to format {CATALOG_FORMAT}, with no content copied; \
         earlier releases of lrrc will refuse it"
    ));
}

/// The marker of a node that has missed nothing, in a store that has not been migrated.
pub(in crate::store::catalog) fn marker_for_witness(cluster: &Cluster, node: NodeId) -> Marker {
    Marker {
        format: 1,
        floor: super::names::floor(cluster),
        ..cluster.marker_for(node)
    }
}
