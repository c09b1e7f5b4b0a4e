//! Functional repair: a bounded search for b and Z whose matrix passes the checks.
//!
//! The paper's random draw is safe in a field of tens of thousands of elements. In GF(2⁸) it often
//! fails, so every draw is checked, and the search moves more data sooner than accept a bad one.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::checks::{self, Demand};
use super::field::{inverse, normalize, unit};
use super::layout::Kind;
use super::matrix::CodingMatrix;
use super::node_id::NodeId;
use super::plan::{Fallback, Found};
use super::recipe::{Contribution, Recipe};
use super::span::{Basis, rank};
use super::state::{Code, NodeSet};

/// Draws for one choice of senders: enough that running out nearly always means none can pass,
/// even where a thousand determinants must each miss zero.
const DRAWS: usize = 1024;
/// The same for `regen`, where up to 1,716 determinants let only one draw in 800 pass.
const REGEN_DRAWS: usize = 16 * DRAWS;
/// Draws after a decode, the last resort.
const LAST_DRAWS: usize = 16 * DRAWS;

/// A checked repair of `lost` from `available`, which holds neither `lost` nor repeats.
pub(crate) fn draw(
    code: &Code,
    lost: NodeId,
    available: &[NodeId],
    weak: NodeSet,
) -> Option<Found> {
    let mut seed = [0; 32];
    seed[..8].copy_from_slice(&code.fingerprint().to_le_bytes());
    seed[8] = lost.index() as u8;
    let search = |demands, spans_only| {
        let random = ChaCha8Rng::from_seed(seed);
        Search {
            code,
            lost,
            available,
            demands,
            spans_only,
            random,
        }
        .run()
    };
    let any_k = checks::any_k(code, lost, weak);
    // The invariant only keeps later repairs cheap, so a repair goes ahead if it cannot be had.
    checks::invariant(code, lost)
        .and_then(|invariant| search([invariant, any_k.clone()].concat(), false))
        .or_else(|| search(any_k, true))
}

struct Search<'a> {
    code: &'a Code,
    lost: NodeId,
    available: &'a [NodeId],
    demands: Vec<Demand>,
    /// The demands concern the span of the new matrix, and not the order of its columns.
    spans_only: bool,
    random: ChaCha8Rng,
}

impl Search<'_> {
    fn run(mut self) -> Option<Found> {
        let d = self.code.layout().d();
        let mut helpers = self.code.helpers(self.lost, self.available);
        if helpers.len() < d {
            // With so many nodes away, few would learn of a new matrix.
            let recipe = self.keep_matrix().or_else(|| self.decode_and_draw());
            return Some((recipe?, Some(Fallback::Decode)));
        }
        let preferred = helpers[..d].to_vec();
        let choices = if helpers.len() > d { helpers.len() } else { 1 };
        for choice in 0..choices {
            if let Some(recipe) = self.draw_from(&helpers[..d]) {
                return Some((recipe, (choice > 0).then_some(Fallback::OtherHelpers)));
            }
            helpers.rotate_left(1);
        }
        // A node that sends nothing yet is the likeliest to hold what the helpers lack.
        let mut extras = self.available.to_vec();
        extras.sort_by_key(|extra| preferred.contains(extra));
        for extra in extras {
            if let Some(recipe) = self.draw_from(&[&preferred[..], &[extra]].concat()) {
                return Some((recipe, Some(Fallback::ExtraPacket)));
            }
        }
        Some((self.decode_and_draw()?, Some(Fallback::Decode)))
    }

    /// One packet from each of `senders`.
    fn draw_from(&mut self, senders: &[NodeId]) -> Option<Recipe> {
        let layout = self.code.layout();
        let (packets, is_regen) = (layout.node_packets(), layout.kind() == Kind::Regen);
        let draws = if is_regen { REGEN_DRAWS } else { DRAWS };
        (0..draws).find_map(|_| {
            let sends = senders
                .iter()
                .map(|&node| Contribution {
                    node,
                    b: self.direction(),
                })
                .collect();
            let z = if self.spans_only && senders.len() == packets {
                // Every invertible Z gives the same span, and this one costs the newcomer nothing.
                (0..packets)
                    .flat_map(|packet| unit(packets, packet))
                    .collect()
            } else if is_regen {
                self.cauchy(packets, senders.len())
            } else {
                self.coefficients(packets * senders.len())
            };
            let recipe = Recipe { sends, z };
            self.passes(&self.code.result_of(&recipe)).then_some(recipe)
        })
    }

    /// Any matrix within the span of the available nodes, which is any at all if they decode.
    fn decode_and_draw(&mut self) -> Option<Recipe> {
        let layout = self.code.layout();
        let mut basis = Basis::new(layout.file_packets(), 0);
        let mut sends = self.code.stored_packets(self.available);
        sends.retain(|send| basis.insert(&mut self.code.matrix(send.node).times(&send.b)));
        // Short of rank M, it is nearly always the span that fails and not the draw.
        let draws = if sends.len() == layout.file_packets() {
            LAST_DRAWS
        } else {
            16
        };
        let mut recipe = Recipe {
            sends,
            z: Vec::new(),
        };
        for _ in 0..draws {
            recipe.z = self.coefficients(layout.node_packets() * recipe.sends.len());
            if self.passes(&self.code.result_of(&recipe)) {
                return Some(recipe);
            }
        }
        None
    }

    fn keep_matrix(&mut self) -> Option<Recipe> {
        let sound = self.passes(self.code.matrix(self.lost));
        sound.then(|| self.code.by_decoding(self.lost, self.available))?
    }

    fn passes(&mut self, matrix: &CodingMatrix) -> bool {
        if let Some(unmet) = self
            .demands
            .iter()
            .position(|demand| !demand.is_met_by(matrix))
        {
            // A demand that these senders can never meet then ends each later draw at once.
            self.demands.swap(0, unmet);
            return false;
        }
        rank(&matrix.columns().collect::<Vec<_>>()) == self.code.layout().node_packets()
    }

    fn coefficients(&mut self, count: usize) -> Vec<u8> {
        let mut coefficients = vec![0; count];
        self.random.fill_bytes(&mut coefficients);
        coefficients
    }

    /// A random Cauchy matrix. It has no zero minor, so a draw can fail only through its b.
    fn cauchy(&mut self, rows: usize, columns: usize) -> Vec<u8> {
        let mut points = Vec::new();
        while points.len() < rows + columns {
            let point = self.random.next_u32() as u8;
            if !points.contains(&point) {
                points.push(point);
            }
        }
        let (of_rows, of_columns) = points.split_at(rows);
        let row = |x: &u8| Vec::from_iter(of_columns.iter().map(|y| inverse(x ^ y)));
        of_rows.iter().flat_map(row).collect()
    }

    /// A random b that leads with 1.
    fn direction(&mut self) -> Vec<u8> {
        loop {
            let mut b = self.coefficients(self.code.layout().node_packets());
            if normalize(&mut b).is_some() {
                return b;
            }
        }
    }
}
