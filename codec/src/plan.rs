//! Repair plans: what each helper sends, and what the newcomer does with it.

use std::fmt;

use lrrc_kernels::Kernel;

use super::error::CodeError;
use super::field::unit_position;
use super::layout::{Kind, Layout};
use super::matrix::CodingMatrix;
use super::msr::ArrayCode;
use super::node_id::NodeId;
use super::recipe::{Contribution, Recipe};
use super::solution::Solution;
use super::transform::Transform;
use super::wire::{Form, Reader, seal, write_layout};

/// How a repair departs from the usual packets of the d preferred helpers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Fallback {
    /// No draw passed the check with the preferred helpers, so others send. Traffic is the same.
    OtherHelpers,
    /// No draw passed the check with d packets, so one more is sent.
    ExtraPacket,
    /// Nodes send up to M packets as they are stored: enough to decode the stripe.
    Decode,
}

impl fmt::Display for Fallback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::OtherHelpers => "other helpers",
            Self::ExtraPacket => "one extra packet",
            Self::Decode => "full decode",
        })
    }
}

/// A fallback's position here is its byte in a serialized plan.
const FALLBACKS: [Option<Fallback>; 4] = [
    None,
    Some(Fallback::OtherHelpers),
    Some(Fallback::ExtraPacket),
    Some(Fallback::Decode),
];

/// A recipe, and the fallback it took to find it.
pub(crate) struct Found {
    pub(crate) recipe: Recipe,
    pub(crate) fallback: Option<Fallback>,
}

/// How to rebuild one node, for any number of stripes. Made by [`Code::plan_repair`](super::Code::plan_repair).
///
/// Each helper applies its [`helper_step`](Self::helper_step) to the packets it stores and sends
/// the one result. The newcomer applies the [`newcomer_step`](Self::newcomer_step) to what arrives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RepairPlan {
    pub(crate) layout: Layout,
    /// The fingerprint of the code state that the plan was checked against.
    pub(crate) state: u64,
    pub(crate) node: NodeId,
    pub(crate) matrix: CodingMatrix,
    pub(crate) recipe: Recipe,
    pub(crate) fallback: Option<Fallback>,
}

impl RepairPlan {
    /// The layout that it was made for.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// The node that is rebuilt.
    pub fn node(&self) -> NodeId {
        self.node
    }

    /// Q′: the coding matrix of the rebuilt packets.
    pub fn matrix(&self) -> &CodingMatrix {
        &self.matrix
    }

    /// The packets that travel for each stripe. Under `msr`, or a fallback, a helper sends several.
    pub fn sends(&self) -> &[Contribution] {
        &self.recipe.sends
    }

    /// The fallback that the plan needed, if any.
    pub fn fallback(&self) -> Option<Fallback> {
        self.fallback
    }

    /// From all the packets that the helper of `sends()[index]` stores to the one it sends.
    ///
    /// # Panics
    /// If `index` is beyond [`sends`](Self::sends).
    pub fn helper_step(&self, index: usize, kernel: Kernel) -> Transform {
        let coefficients = &self.recipe.sends[index].coefficients;
        Transform::from_rows(kernel, self.layout.node_packets(), &[coefficients])
    }

    /// Z: from the packets sent, in the order of [`sends`](Self::sends), to the node's own.
    pub fn newcomer_step(&self, kernel: Kernel) -> Transform {
        if let Some(solution) = self.through_checks() {
            return solution.transform(kernel);
        }
        Transform::from_flat(
            kernel,
            self.layout.node_packets(),
            self.sends().len(),
            &self.recipe.newcomer_factors,
        )
    }

    /// Z with the quick program that `msr` has for it. `None` under other layouts, and for a plan
    /// read from bytes that holds some other Z.
    fn through_checks(&self) -> Option<Solution> {
        if self.layout.kind() != Kind::Msr {
            return None;
        }
        let code = ArrayCode::of(self.layout);
        let stored_packet = |send: &Contribution| {
            let column = unit_position(&send.coefficients)?;
            Some(code.packets_of(send.node).start + column)
        };
        let sent = Vec::from_iter(self.sends().iter().map(stored_packet));
        let solution = code.rebuild(self.node, &sent)?;
        (solution.factors() == self.recipe.newcomer_factors).then_some(solution)
    }

    /// The plan in a form that later versions will read. `docs/format-code.md` has the shared fields.
    ///
    /// | Bytes | Field |
    /// |---|---|
    /// | 1 | 2 |
    /// | 9 | layout |
    /// | 8 | the checksum of the code state that the plan was made from |
    /// | 1 | the rebuilt node's number less 1 |
    /// | 1 | fallback: 0 none, 1 other helpers, 2 one extra packet, 3 full decode |
    /// | α × M | the node's matrix after the repair |
    /// | 1 or more | recipe |
    /// | 8 | checksum |
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![Form::Plan as u8];
        write_layout(&mut bytes, self.layout);
        bytes.extend(self.state.to_le_bytes());
        bytes.push(self.node.index() as u8);
        let tag = FALLBACKS.iter().position(|&known| known == self.fallback);
        bytes.extend(tag.map(|tag| tag as u8));
        bytes.extend(self.matrix.as_bytes());
        self.recipe.write(&mut bytes, self.layout);
        seal(bytes)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, CodeError> {
        let mut reader = Reader::new(Form::Plan, bytes)?;
        let layout = reader.layout()?;
        let state = reader.u64()?;
        let node = reader.node(layout)?;
        let tag = reader.byte()?;
        let Some(&fallback) = FALLBACKS.get(usize::from(tag)) else {
            return Err(reader.error(format!("{tag} is no fallback")));
        };
        let matrix = reader.matrix(layout)?;
        let recipe = Recipe::read(&mut reader, layout, node)?;
        reader.finish()?;
        Ok(Self {
            layout,
            state,
            node,
            matrix,
            recipe,
            fallback,
        })
    }
}
