//! What a roster must allow for: the layouts that are in use.

use crate::code::{Layout, NodeId};
use crate::shard::{Placement, Roster};
use crate::store::catalog::View;
use crate::store::cluster::{Room, first_fit, most_in_zone};
use crate::store::error::{Error, Result};

/// The layout of new extents first, and then any that a conversion has yet to replace.
pub(super) fn layouts_in_use(view: &View) -> Result<Vec<Layout>> {
    let roster = &view.cluster.roster;
    let mut layouts = vec![roster.layout];
    if roster.is_pool {
        for row in view.extents(None) {
            let (_, record) = row?;
            let layout = roster.placement(&record).layout();
            if !layouts.contains(&layout) {
                layouts.push(layout);
            }
        }
    }
    Ok(layouts)
}

/// The nodes that every extent of `layout` lies on, if the roster fixes those.
pub(super) fn homes_of(roster: &Roster, layout: Layout) -> Option<&Placement> {
    roster
        .homes
        .as_ref()
        .filter(|homes| homes.layout() == layout)
}

/// The highest w that is safe on the nodes that stay.
pub(super) fn most_max_away(roster: &Roster, layouts: &[Layout]) -> usize {
    let nodes = roster.staying().count();
    let limits = layouts.iter().map(|layout| layout.max_away_on(nodes));
    limits.fold(nodes.saturating_sub(1) / 2, usize::min)
}

/// Fails unless the nodes that stay can hold an extent of `layout`, with no zone holding too much of it.
pub(super) fn check_fits(roster: &Roster, layout: Layout) -> Result<()> {
    let n = layout.n();
    let count = roster.staying().count();
    if count < n {
        return Err(Error::invalid(format!(
            "{layout} needs {n} nodes, and the store would have {count}; add {} with `lrrc node add`, \
             or convert it to a layout with fewer",
            n - count
        )));
    }
    let nodes = match homes_of(roster, layout) {
        Some(homes) => homes.nodes().to_vec(),
        None => roster.staying().collect(),
    };
    let zones = roster.zones();
    let room = |node: NodeId| Room {
        node,
        zone: zones[node],
        free: 1,
        used: 0,
    };
    let shards = first_fit(layout, nodes.into_iter().map(room)).len();
    if shards < n {
        let most = most_in_zone(layout);
        return Err(Error::invalid(format!(
            "{layout} survives the loss of {most} shards, so a zone may hold no more of an extent's {n}, \
             and these zones would hold only {shards}; it takes at least {} zones",
            n.div_ceil(most)
        )));
    }
    Ok(())
}

/// Bytes, for a message.
pub(super) fn in_words(bytes: u64) -> String {
    let units = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = (bytes.max(1024).ilog2() / 10) as usize;
    format!(
        "{:.1} {}",
        bytes as f64 / (1_u64 << (10 * power)) as f64,
        units[power - 1]
    )
}
