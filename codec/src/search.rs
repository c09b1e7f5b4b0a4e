//! Functional repair: a bounded search for b and Z whose matrix passes the checks.
//!
//! The paper's random draw is safe in a field of tens of thousands of elements. In GF(2⁸) it often
//! fails, so every draw is checked, and the search moves more data sooner than accept a bad one.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::checks::{self, Constraint};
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
/// Draws for one choice of senders under `regen`, where up to 1,716 determinants let only one draw
/// in 800 pass.
const REGEN_DRAWS: usize = 16 * DRAWS;
/// Draws after a decode, the last resort.
const LAST_DRAWS: usize = 16 * DRAWS;
/// Draws when the available nodes are short of rank M. It is then nearly always their span that
/// fails, and not the draw.
const SHORT_RANK_DRAWS: usize = 16;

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
    let search = |constraints, spans_only| {
        let random = ChaCha8Rng::from_seed(seed);
        Search {
            code,
            lost,
            available,
            constraints,
            spans_only,
            random,
        }
        .find()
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
    constraints: Vec<Constraint>,
    /// Whether the constraints concern only the span of the new matrix, and not the order of its columns.
    spans_only: bool,
    random: ChaCha8Rng,
}

impl Search<'_> {
    /// Tries the preferred helpers, and then each [`Fallback`] in turn.
    fn find(mut self) -> Option<Found> {
        let d = self.code.layout().d();
        let mut helpers = self.code.helpers(self.lost, self.available);
        if helpers.len() < d {
            // With so many nodes away, few would learn of a new matrix.
            let recipe = self.keep_matrix().or_else(|| self.decode_and_draw())?;
            let fallback = Some(Fallback::Decode);
            return Some(Found { recipe, fallback });
        }
        let preferred = helpers[..d].to_vec();
        let choices = if helpers.len() > d { helpers.len() } else { 1 };
        for choice in 0..choices {
            if let Some(recipe) = self.draw_from(&helpers[..d]) {
                let fallback = (choice > 0).then_some(Fallback::OtherHelpers);
                return Some(Found { recipe, fallback });
            }
            helpers.rotate_left(1);
        }
        // A node that sends nothing yet is the likeliest to hold what the helpers lack.
        let mut extras = self.available.to_vec();
        extras.sort_by_key(|extra| preferred.contains(extra));
        for extra in extras {
            if let Some(recipe) = self.draw_from(&[&preferred[..], &[extra]].concat()) {
                let fallback = Some(Fallback::ExtraPacket);
                return Some(Found { recipe, fallback });
            }
        }
        let recipe = self.decode_and_draw()?;
        let fallback = Some(Fallback::Decode);
        Some(Found { recipe, fallback })
    }

    /// Draws until a recipe passes that takes one packet from each of `senders`.
    fn draw_from(&mut self, senders: &[NodeId]) -> Option<Recipe> {
        let layout = self.code.layout();
        let packets = layout.node_packets();
        let is_regen = layout.kind() == Kind::Regen;
        let draws = if is_regen { REGEN_DRAWS } else { DRAWS };
        (0..draws).find_map(|_| {
            let sends = senders
                .iter()
                .map(|&node| Contribution::new(node, self.direction()))
                .collect();
            let newcomer_factors = if self.spans_only && senders.len() == packets {
                // Every invertible Z gives the same span, and this one costs the newcomer nothing.
                (0..packets)
                    .flat_map(|packet| unit(packets, packet))
                    .collect()
            } else if is_regen {
                self.cauchy(packets, senders.len())
            } else {
                self.coefficients(packets * senders.len())
            };
            let recipe = Recipe {
                sends,
                newcomer_factors,
            };
            self.passes(&self.code.result_of(&recipe)).then_some(recipe)
        })
    }

    /// Draws a matrix from the whole span of the available nodes. If they decode, that is any matrix.
    fn decode_and_draw(&mut self) -> Option<Recipe> {
        let layout = self.code.layout();
        let mut basis = Basis::new(layout.file_packets(), 0);
        let mut sends = self.code.stored_packets(self.available);
        sends.retain(|send| {
            basis.insert(&mut self.code.matrix(send.node).times(&send.coefficients))
        });
        let draws = if sends.len() == layout.file_packets() {
            LAST_DRAWS
        } else {
            SHORT_RANK_DRAWS
        };
        let mut recipe = Recipe {
            sends,
            newcomer_factors: Vec::new(),
        };
        for _ in 0..draws {
            recipe.newcomer_factors = self.coefficients(layout.node_packets() * recipe.sends.len());
            if self.passes(&self.code.result_of(&recipe)) {
                return Some(recipe);
            }
        }
        None
    }

    /// Decodes the lost node's present matrix, if that passes.
    fn keep_matrix(&mut self) -> Option<Recipe> {
        if !self.passes(self.code.matrix(self.lost)) {
            return None;
        }
        self.code.by_decoding(self.lost, self.available)
    }

    fn passes(&mut self, matrix: &CodingMatrix) -> bool {
        let is_unmet = |constraint: &Constraint| !constraint.is_met_by(matrix);
        if let Some(unmet) = self.constraints.iter().position(is_unmet) {
            // A constraint that these senders can never meet then ends each later draw at once.
            self.constraints.swap(0, unmet);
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

    /// b: random coefficients for a helper, of which the first that is not 0 is 1.
    fn direction(&mut self) -> Vec<u8> {
        loop {
            let mut coefficients = self.coefficients(self.code.layout().node_packets());
            if normalize(&mut coefficients).is_some() {
                return coefficients;
            }
        }
    }
}
