//! Space kept on each disk, so that a large object in a pack gives its room back when no other is
//! free. The rest of that pack must be written anew before the old one can go.

use super::member::Member;
use super::nodes::Nodes;
use super::reserve::{can_be_full, resize_filler, size_of_file};
use super::room::share_of_free_bytes;
use super::survey::Cluster;
use crate::node::{Node, NodeKind};
use crate::shard::{Cut, Pack};

const FILE: &str = "lrrc-reserve-pack";
/// For a shard's metadata, and for the files of the commit that names it.
const SLACK: u64 = 512 << 10;
/// The reserve takes at most one part in this many of a disk's free space.
const SHARE_OF_FREE: u64 = 32;

/// The bytes that a node needs to take a pack of `length` bytes.
pub(in crate::store) fn room_for(nodes: &Nodes, length: u64) -> u64 {
    let layout = nodes.layout();
    let cut = Cut::for_pack(layout, nodes.options.packet_bytes);
    let packet = cut.map_or(1, |cut| cut.packet as u64);
    let stripes = length.div_ceil(layout.file_packets() as u64 * packet);
    let shard = stripes * layout.node_packets() as u64 * (packet + size_of::<u64>() as u64);
    (shard + SLACK).next_multiple_of(SLACK)
}

/// The longest pack that every disk can keep a reserve for. Zero if some disk is too small for any.
pub(in crate::store) fn longest_pack(cluster: &Cluster) -> u64 {
    let most = least_free(cluster) / SHARE_OF_FREE;
    let lengths = std::iter::successors(Some(cluster.nodes.options.longest_pack()), |length| {
        (*length > 1).then_some(length / 2)
    });
    let mut fitting = lengths.filter(|&length| room_for(&cluster.nodes, length) <= most);
    fitting.next().unwrap_or(0).min(Pack::MAX_BYTES)
}

/// Whether some node may have no room for a pack of `length` bytes.
pub(in crate::store) fn is_needed_for(cluster: &Cluster, length: u64) -> bool {
    least_free(cluster) < room_for(&cluster.nodes, length)
}

/// The free bytes of the node that has the least. Nodes on one file system share its room.
fn least_free(cluster: &Cluster) -> u64 {
    let workers = &cluster.nodes.workers;
    let storages = workers.ask(disks(cluster), |member| member.readable()?.storage().ok());
    let storages = Vec::from_iter(storages.into_iter().flatten());
    let shares = storages
        .iter()
        .filter_map(|own| share_of_free_bytes(own, &storages));
    shares.min().unwrap_or(u64::MAX)
}

fn disks(cluster: &Cluster) -> impl Iterator<Item = &Member> {
    cluster
        .readable()
        .filter(|member| member.kind() != NodeKind::Bucket)
}

/// The size of the reserve on each of the `chosen` nodes that is at hand and no bucket.
pub(in crate::store) fn sizes(cluster: &Cluster, chosen: impl Fn(&Member) -> bool) -> Vec<u64> {
    let size = |member: &Member| member.readable().map_or(0, |node| size_of_file(node, FILE));
    let members = disks(cluster).filter(|member| chosen(member));
    cluster.nodes.workers.ask(members, size)
}

/// Gives each writable node a reserve of at least `bytes`, or as much of that as fits.
pub(in crate::store) fn grow(cluster: &Cluster, bytes: u64) {
    resize(cluster, |_| true, |present| present.max(bytes));
}

/// Gives each of the `chosen` nodes that is writable a reserve of `bytes`, or as much as fits.
pub(in crate::store) fn set(cluster: &Cluster, chosen: impl Fn(&Member) -> bool, bytes: u64) {
    resize(cluster, chosen, |_| bytes);
}

pub(super) fn remove(node: &dyn Node) -> std::io::Result<()> {
    node.remove(FILE)
}

fn resize(cluster: &Cluster, chosen: impl Fn(&Member) -> bool, wanted: impl Fn(u64) -> u64 + Sync) {
    let members = disks(cluster).filter(|member| chosen(member));
    cluster.nodes.workers.ask(members, |member| {
        let Some(node) = member.writable() else {
            return;
        };
        let present = size_of_file(node, FILE);
        let wanted = wanted(present);
        if wanted == present || !can_be_full(node) {
            return;
        }
        if wanted == 0 || node.allocate(FILE, wanted).is_err() {
            resize_filler(node, FILE, wanted);
        }
    });
}
