//! Deleting as format 1 did, with empty files. A disk that is too full to be migrated takes those.

use std::io;

use crate::node::Node;
use crate::shard::{ExtentId, Role, Version};
use crate::store::cluster::{Cluster, Member, write_file};
use crate::store::error::{Error, Result};

/// Deletes the objects of `extents` as of `version`. Returns the nodes that have their tombstones,
/// which are a quorum.
pub(in crate::store::catalog) fn write_tombstones<'a>(
    cluster: &'a Cluster,
    extents: &[ExtentId],
    version: Version,
) -> Result<Vec<&'a Member>> {
    let write = |node: &dyn Node, role: Role| -> io::Result<()> {
        for extent in extents {
            let tombstone = ExtentId { version, ..*extent };
            write_file(node, &tombstone.file(role).to_string(), &[])?;
        }
        if cluster.nodes.options.sync {
            node.sync()
        } else {
            Ok(())
        }
    };
    let is_usable = |member: &&Member| member.writable().is_some() || member.is_full();
    let mut reached = Vec::from_iter(cluster.members.iter().filter(is_usable));
    // The staged files show later writers the counter, before any node commits it.
    for role in [Role::Staged, Role::Deleted] {
        reached.retain(|member| {
            member
                .permitted()
                .is_some_and(|node| write(node, role).is_ok())
        });
        let allowed = cluster.max_away();
        if reached.len() + allowed < cluster.members.len() {
            return Err(Error::NodesUnavailable {
                nodes: cluster.missed(),
                allowed,
                undecided: role == Role::Deleted,
            });
        }
    }
    Ok(reached)
}
