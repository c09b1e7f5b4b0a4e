//! Many repairs in a row, on matrices alone. `benches/planning.rs` runs this at full length.

use lrrc_code::Layout;
use lrrc_code::{Code, Fallback};

use crate::reference::any_k_decode;
use crate::support::{Random, repair};

#[derive(Debug, Default)]
pub struct Tally {
    /// Packets sent in a repair, as a multiple of d.
    pub mean_traffic: f64,
    pub new_matrices: usize,
    pub other_helpers: usize,
    pub extra_packet: usize,
    pub decode: usize,
}

/// Loses a random node `repairs` times, with up to r others away, and panics unless any k nodes
/// decode after each repair.
pub fn run(layout: Layout, repairs: usize, seed: u64) -> Tally {
    let mut random = Random::new(seed);
    let mut code = Code::new(layout);
    let mut tally = Tally::default();
    let mut sent = 0;
    for count in 1..=repairs {
        let away = random.below(layout.r() + 1);
        let (lost, available) = random.loss(layout, away);
        let plan = repair(&mut code, lost, &available);
        assert!(any_k_decode(&code), "{layout}, seed {seed}, repair {count}");
        sent += plan.sends().len();
        match plan.fallback() {
            None => assert_eq!(plan.sends().len(), layout.d()),
            Some(Fallback::OtherHelpers) => tally.other_helpers += 1,
            Some(Fallback::ExtraPacket) => tally.extra_packet += 1,
            Some(_) => tally.decode += 1,
        }
    }
    tally.new_matrices = layout.nodes().map(|node| code.repairs(node) as usize).sum();
    tally.mean_traffic = sent as f64 / (repairs * layout.d()) as f64;
    tally
}
