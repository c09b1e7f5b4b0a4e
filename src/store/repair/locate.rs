//! Finding the placement of an extent whose record may be lost, from the metadata of its shards.

use crate::code::NodeId;
use crate::shard::{ExtentId, Placement, ShardNumber};
use crate::store::catalog::View;
use crate::store::error::Result;
use crate::store::extent::OpenExtent;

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
    let (cluster, roster) = (&*view.cluster, &*view.cluster.roster);
    let retired = cluster.retired.iter().map(|member| member.id);
    let mut candidates = Vec::from_iter(holders.iter().copied().chain(retired));
    // A move that was cut off leaves two copies of one shard, and either will do.
    candidates.sort_by_key(|&node| (!roster.is_staying(node), node));
    candidates.dedup();
    let mut found = Vec::new();
    for &node in &candidates {
        let header = OpenExtent::header_on(cluster, extent, cluster.member(node))?;
        found.extend(header.map(|header| (header.manifest.layout, header.number, node)));
    }
    let Some(&(layout, ..)) = found.first() else {
        return Ok(None);
    };
    let holder_of = |number: NodeId| {
        let is_it =
            |shard: &&(_, ShardNumber, NodeId)| (shard.0, shard.1) == (layout, ShardNumber(number));
        found.iter().find(is_it).map(|shard| shard.2)
    };
    let mut nodes = Vec::from_iter(layout.nodes().map(holder_of));

    // The other shards are likeliest on a node with a file that says nothing, or one that is away.
    let mut others = Vec::from_iter(roster.nodes.iter().map(|enrolment| enrolment.node));
    others.retain(|&node| !nodes.contains(&Some(node)));
    let is_silent =
        |node: NodeId| holders.contains(&node) && found.iter().all(|shard| shard.2 != node);
    others.sort_by_key(|&node| (!is_silent(node), cluster.member(node).readable().is_some()));
    let homes = roster
        .homes
        .as_ref()
        .filter(|homes| homes.layout() == layout);
    for (number, node) in layout
        .nodes()
        .zip(&mut nodes)
        .filter(|(_, node)| node.is_none())
    {
        let home = homes.map(|homes| homes.node_of(ShardNumber(number)));
        let index = others
            .iter()
            .position(|&other| Some(other) == home)
            .unwrap_or(0);
        *node = (index < others.len()).then(|| others.remove(index));
    }
    Ok(Placement::new(
        layout,
        nodes.into_iter().flatten().collect(),
    ))
}
