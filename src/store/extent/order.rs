//! The order in which extents lie on the disks. A file system lays files that were written one after
//! the other in several places by turns, so the order of writing costs a seek for each.

use crate::shard::{ExtentId, Role};
use crate::store::cluster::Cluster;
use crate::store::error::Result;
use crate::store::progress::Meter;

/// The most extents that are put in order together. The system keeps what it has read of their files.
const SORTED_TOGETHER: usize = 1024;
/// The most files that a disk is asked about between two chances to cancel.
const ASKED_AT_ONCE: usize = 64;

/// Gives `items` in the order of their extents on the disks, sorting a stretch of them at a time.
/// Unless the disks are slow, the order stays as it is.
pub(in crate::store) fn in_disk_order<T: Copy + Sync>(
    cluster: &Cluster,
    meter: &Meter,
    items: &[T],
    extent: impl Fn(&T) -> ExtentId + Send,
) -> impl Iterator<Item = T> + Send {
    items.chunks(SORTED_TOGETHER).flat_map(move |stretch| {
        let mut order = Vec::from_iter(0..stretch.len());
        if stretch.len() > 2 && cluster.nodes.workers.waits_for_disks() {
            let extents = Vec::from_iter(stretch.iter().map(&extent));
            // The only error is a cancellation, which the job itself will meet too.
            if let Ok(positions) = positions(cluster, meter, &extents) {
                order.sort_by_key(|&index| positions.get(index));
            }
        }
        order.into_iter().map(|index| stretch[index])
    })
}

/// Where each extent begins, on the disk that knows the most positions. All disks are asked, since
/// each would have to find these files anyway, and they tend to lay them out alike.
fn positions(cluster: &Cluster, meter: &Meter, extents: &[ExtentId]) -> Result<Vec<Option<u64>>> {
    let mut on_each = vec![Vec::new(); cluster.members.len()];
    for some in extents.chunks(ASKED_AT_ONCE) {
        meter.advance(0)?;
        let names = Vec::from_iter(some.iter().map(|id| id.file(Role::Shard).to_string()));
        let answers = cluster.nodes.workers.ask(&cluster.members, |member| {
            let node = member.readable();
            let mut answer = node.map_or_else(Vec::new, |node| node.disk_positions(&names));
            answer.resize(names.len(), None);
            answer
        });
        for (positions, answer) in on_each.iter_mut().zip(answers) {
            positions.extend(answer);
        }
    }
    let known = |positions: &Vec<Option<u64>>| positions.iter().flatten().count();
    Ok(on_each.into_iter().max_by_key(known).unwrap_or_default())
}
