//! "Format 1": no catalog, so the names of the files say what is current.

use std::collections::{BTreeMap, BTreeSet};

use super::fields::Extent;
use super::node::{Node, shards};
use super::shard::decode;
use super::{Decoded, Object};

pub fn read(nodes: &[Node]) -> Result<Decoded, String> {
    let files = nodes.iter().flat_map(|node| node.files.keys());
    let committed = files.filter(|(_, role)| role != "staged");
    let mut committed = BTreeSet::from_iter(committed.map(|&(extent, _)| extent));
    committed.retain(|&extent| extent.is_format_1() && !is_passed_over(nodes, extent));
    // Versions ascend, so the last to be inserted for a key is the highest.
    let current = BTreeMap::from_iter(committed.into_iter().map(|extent| (extent.key, extent)));

    let mut decoded = Decoded::default();
    for extent in current.into_values() {
        let shards = shards(nodes, extent);
        if shards.is_empty() && nodes.iter().any(|n| n.file(extent, "deleted").is_some()) {
            decoded.deletes += 1;
            continue;
        }
        let content = decode(&shards).map_err(|why| format!("{extent:x?}: {why}"))?;
        let (name, about) = (shards[0].name.clone(), shards[0].about.clone());
        decoded.objects.insert(name, Object { about, content });
        decoded.format_1_extents += 1;
    }
    Ok(decoded)
}

/// "Two kinds are passed over, unless their nodes hold M packets of a stripe between them."
fn is_passed_over(nodes: &[Node], extent: Extent) -> bool {
    let layout = nodes[0].layout;
    let holds = |node: &&Node| node.files.keys().any(|(other, _)| *other == extent);
    let (holders, others): (Vec<&Node>, Vec<&Node>) = nodes.iter().partition(holds);

    let is_earlier = |other: &Extent| other.key == extent.key && other.version < extent.version;
    let has_earlier = |node: &&&Node| node.files.keys().any(|(other, _)| is_earlier(other));
    let outvoted =
        holders.len() <= layout.w && others.iter().filter(has_earlier).count() > layout.w;

    let highest = nodes.iter().filter_map(|node| node.floor).max();
    let is_behind = |node: &Node| node.floor.is_some() && node.floor < highest;
    let came_back = Some(extent.version.0) <= highest
        && holders.iter().all(|node| is_behind(node))
        && nodes.iter().filter(|node| !is_behind(node)).count() > layout.w;

    (outvoted || came_back) && shards(nodes, extent).len() * layout.alpha < layout.m
}
