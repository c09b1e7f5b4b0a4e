//! The steps that rebuilt shards, in the paper's terms, for a repair that is asked to explain.
//!
//! They are read off what gathered the packets, so they are the steps that were taken.

use std::sync::Mutex;

use super::rebuild::{Newcomer, Rebuild};
use super::report::RepairReport;
use crate::code::{CodingMatrix, Contribution, Layout, NodeId, Transform, unit};
use crate::store::extent::{Gather, ShardSet};
use crate::sync::Unpoisoned;

/// One explanation takes at most about 100 KiB.
const MOST_KEPT: usize = 256;

/// How some shards of one node were rebuilt: Q′ = [Q₁b₁ … Qₛbₛ]·Z, over GF(2⁸).
///
/// Made by a repair with [`RepairOptions::explain`](crate::RepairOptions::explain).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    /// The node that is rebuilt.
    pub node: NodeId,
    /// Which of the layout's n shards these are, counted from 1. It is the node's own number,
    /// unless the store has more nodes than that, or has had.
    pub shard_number: usize,
    /// The layout of these shards. Under `msr` and `regen`, that of small extents is `rs`.
    pub layout: Layout,
    /// How many shards took these steps.
    pub shards: usize,
    /// The other nodes that are rebuilt from the same packets, which travel only once.
    pub shared_with: Vec<NodeId>,
    /// The helper and the b of each packet that is sent for a stripe.
    pub sends: Vec<Contribution>,
    /// Q·b: the coding vector of each packet sent.
    pub vectors: Vec<Vec<u8>>,
    /// Z: a row for each packet sent, with its factor in each packet of the node.
    pub z: Vec<Vec<u8>>,
    /// Q′: the coding matrix of the rebuilt shards.
    pub matrix: CodingMatrix,
}

/// The explanations of one repair, in the order of their first use.
#[derive(Default)]
pub(super) struct Explanations(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    list: Vec<Explanation>,
    shards_left_out: usize,
}

impl Explanations {
    /// Notes the steps by which `gather` makes the shards of `rebuild`.
    pub fn note(&self, set: &ShardSet, rebuild: &Rebuild<'_>, gather: &Gather<'_>) {
        let mut kept = self.0.unpoisoned();
        for new in explain(set, rebuild, gather).into_iter().flatten() {
            let has_room = kept.list.len() < MOST_KEPT;
            match kept.list.iter_mut().find(|old| has_same_steps(old, &new)) {
                Some(old) => old.shards += 1,
                None if has_room => kept.list.push(new),
                None => kept.shards_left_out += 1,
            }
        }
    }

    pub fn add_to(&self, report: &mut RepairReport) {
        let kept = std::mem::take(&mut *self.0.unpoisoned());
        report.explanations = kept.list;
        if kept.shards_left_out > 0 {
            report.notes.push(format!(
                "only the first {MOST_KEPT} plans are explained; {} shards took others",
                kept.shards_left_out
            ));
        }
    }
}

/// The matrices need not be compared, since Q′ follows from the vectors and Z.
fn has_same_steps(a: &Explanation, b: &Explanation) -> bool {
    a.node == b.node
        && a.shard_number == b.shard_number
        && a.layout == b.layout
        && a.shared_with == b.shared_with
        && a.sends == b.sends
        && a.vectors == b.vectors
        && a.z == b.z
}

/// One explanation for each newcomer. `None` if the extent is empty or has too few helpers.
fn explain(set: &ShardSet, rebuild: &Rebuild<'_>, gather: &Gather<'_>) -> Option<Vec<Explanation>> {
    if set.geometry.length() == 0 {
        return None;
    }
    let route = gather.route()?;
    let mut sends = Vec::new();
    let mut vectors = Vec::new();
    for ask in &route.asks {
        let shard = &set.shards[ask.shard];
        vectors.push(shard.matrix.times(&ask.b));
        sends.push(Contribution::new(shard.node, ask.b.clone()));
    }
    let layout = set.code.layout();
    let factors = factors(&route.transform)?;
    let nodes = Vec::from_iter(rebuild.newcomers.iter().map(|newcomer| newcomer.member.id));
    let of_node = |(newcomer, columns): (&Newcomer<'_>, &[Vec<u8>])| {
        let node = newcomer.member.id;
        let row = |sent: usize| columns.iter().map(|column| column[sent]).collect();
        Explanation {
            node,
            shard_number: newcomer.number.0.number(),
            layout,
            shards: 1,
            shared_with: Vec::from_iter(nodes.iter().copied().filter(|&other| other != node)),
            sends: sends.clone(),
            vectors: vectors.clone(),
            z: (0..sends.len()).map(row).collect(),
            matrix: set.code.matrix(newcomer.number.0).clone(),
        }
    };
    let columns = factors.chunks(layout.node_packets());
    Some(rebuild.newcomers.iter().zip(columns).map(of_node).collect())
}

/// For each output, the factor of each input. A transform may be a program with no matrix in it,
/// so this applies it to the unit vectors.
fn factors(transform: &Transform) -> Option<Vec<Vec<u8>>> {
    let count = transform.inputs();
    let units = Vec::from_iter((0..count).map(|input| unit(count, input)));
    let mut factors = vec![vec![0; count]; transform.outputs()];
    let inputs = Vec::from_iter(units.iter().map(Vec::as_slice));
    let mut outputs = Vec::from_iter(factors.iter_mut().map(Vec::as_mut_slice));
    transform.apply(&inputs, &mut outputs).ok()?;
    Some(factors)
}
