//! Finding the placement of an extent whose record may be lost, from the metadata of its shards.

use crate::code::{Layout, NodeId};
use crate::shard::{ExtentId, Placement, ShardNumber};
use crate::store::catalog::View;
use crate::store::error::Result;
use crate::store::extent::OpenExtent;

/// A shard whose metadata could be read.
struct FoundShard {
    node: NodeId,
    layout: Layout,
    number: ShardNumber,
}

/// `holders` are the members that have a file of it. `None` if none has metadata, or if the store has
/// fewer nodes than the extent has shards.
pub(super) fn find_placement(
    view: &View,
    extent: ExtentId,
    holders: &[NodeId],
) -> Result<Option<Placement>> {
    if let Ok(Some(known)) = view.placement(extent) {
        return Ok(Some(known));
    }
    let cluster = &*view.cluster;
    let roster = &*cluster.roster;
    let retired = cluster.retired.iter().map(|member| member.id);
    let mut candidates = Vec::from_iter(holders.iter().copied().chain(retired));
    // A move that was cut off leaves two copies of one shard, and either will do.
    candidates.sort_by_key(|&node| (!roster.is_staying(node), node));
    candidates.dedup();
    let mut found = Vec::new();
    for &node in &candidates {
        let header = OpenExtent::header_on(cluster, extent, cluster.member(node))?;
        found.extend(header.map(|header| FoundShard {
            node,
            layout: header.manifest.layout,
            number: header.number,
        }));
    }
    let Some(&FoundShard { layout, .. }) = found.first() else {
        return Ok(None);
    };
    let holder_of = |number: NodeId| {
        let is_wanted =
            |shard: &&FoundShard| shard.layout == layout && shard.number == ShardNumber(number);
        found.iter().find(is_wanted).map(|shard| shard.node)
    };
    let mut nodes = Vec::from_iter(layout.nodes().map(holder_of));

    // The other shards are likeliest on a node whose file has no metadata, or one that is away.
    let mut others = Vec::from_iter(roster.nodes.iter().map(|enrolment| enrolment.node));
    others.retain(|&node| !nodes.contains(&Some(node)));
    let lacks_metadata =
        |node: NodeId| holders.contains(&node) && found.iter().all(|shard| shard.node != node);
    others.sort_by_key(|&node| {
        (
            !lacks_metadata(node),
            cluster.member(node).readable().is_some(),
        )
    });
    let homes = roster
        .homes
        .as_ref()
        .filter(|homes| homes.layout() == layout);
    for (number, node) in layout.nodes().zip(&mut nodes) {
        if node.is_some() || others.is_empty() {
            continue;
        }
        let home = homes.map(|homes| homes.node_of(ShardNumber(number)));
        let index = others.iter().position(|&other| Some(other) == home);
        *node = Some(others.remove(index.unwrap_or(0)));
    }
    let nodes = nodes.into_iter().flatten().collect();
    Ok(Placement::new(layout, nodes))
}
