//! What a rebuild is expected to move while other nodes are down.

use lrrc::Layout;
use lrrc::code::Check;

/// Bytes that helpers send for each byte rebuilt, as a mean over the nodes. With more than r others
/// down it counts a full decode, which is the most that any repair takes.
pub fn moved_per_byte(layout: Layout, others_down: usize) -> f64 {
    // Under `exact`, whatever can be survived leaves one family able to rebuild the other.
    let is_always_cheap =
        layout.check() == Check::ExactRepair && layout.repair_packets() == layout.node_packets();
    if others_down <= layout.r() || is_always_cheap {
        layout.repair_cost().moved
    } else {
        layout.file_packets() as f64 / layout.node_packets() as f64
    }
}
