//! Repair plans: what each helper sends, and what the newcomer does with it.

use std::fmt;

use lrrc_kernels::Kernel;

use super::field::add_scaled;
use super::wire::{Form, Reader, seal, write_layout};
use super::{Code, CodeError, CodingMatrix, Layout, NodeId, Transform};

/// One packet a stripe that a helper sends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contribution {
    pub(super) node: NodeId,
    pub(super) b: Vec<u8>,
}

impl Contribution {
    /// The helper.
    pub fn node(&self) -> NodeId {
        self.node
    }

    /// b: the factor for each packet the helper stores. It need not read those whose factor is 0.
    /// The first non-zero factor is 1, so a lone packet is sent as it is.
    pub fn coefficients(&self) -> &[u8] {
        &self.b
    }
}

/// How a repair departs from one packet each from the d preferred helpers.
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

/// The vectors b and the matrix Z of Q′ = [Q₁b₁ … Qₛbₛ]·Z.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Recipe {
    pub(super) sends: Vec<Contribution>,
    /// For each packet of the newcomer, a factor for each packet sent.
    pub(super) z: Vec<u8>,
}

impl Recipe {
    /// Q′, given the helpers' matrices in `code`.
    pub(super) fn result(&self, code: &Code) -> CodingMatrix {
        let layout = code.layout();
        let mut bytes = vec![0; layout.node_packets() * layout.file_packets()];
        for (index, send) in self.sends.iter().enumerate() {
            let sent = code.matrix(send.node).times(&send.b);
            for (packet, column) in bytes.chunks_exact_mut(layout.file_packets()).enumerate() {
                add_scaled(column, self.z[packet * self.sends.len() + index], &sent);
            }
        }
        CodingMatrix::new(layout, &bytes)
    }

    pub(super) fn write(&self, bytes: &mut Vec<u8>) {
        // At most M or d + 1 packets are sent, and neither exceeds 255.
        bytes.push(self.sends.len() as u8);
        for send in &self.sends {
            bytes.push(send.node.index() as u8);
            bytes.extend(&send.b);
        }
        bytes.extend(&self.z);
    }

    pub(super) fn read(
        reader: &mut Reader,
        layout: Layout,
        lost: NodeId,
    ) -> Result<Self, CodeError> {
        let mut sends = Vec::new();
        for _ in 0..reader.byte()? {
            let node = reader.node(layout)?;
            let b = reader.take(layout.node_packets())?.to_vec();
            if node == lost {
                return Err(reader.error(format!("node {node} is its own helper")));
            }
            if b.iter().find(|&&factor| factor != 0) != Some(&1) {
                return Err(
                    reader.error(format!("the factors of helper {node} do not lead with 1"))
                );
            }
            sends.push(Contribution { node, b });
        }
        let z = reader.take(layout.node_packets() * sends.len())?.to_vec();
        Ok(Self { sends, z })
    }
}

/// How to rebuild one node, for any number of stripes. Made by [`Code::plan_repair`].
///
/// Each helper applies its [`helper_step`](Self::helper_step) to the packets it stores and sends
/// the one result. The newcomer applies the [`newcomer_step`](Self::newcomer_step) to what arrives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RepairPlan {
    pub(super) layout: Layout,
    /// The fingerprint of the code state that the plan was checked against.
    pub(super) state: u64,
    pub(super) node: NodeId,
    pub(super) matrix: CodingMatrix,
    pub(super) recipe: Recipe,
    pub(super) fallback: Option<Fallback>,
}

impl RepairPlan {
    /// The node that is rebuilt.
    pub fn node(&self) -> NodeId {
        self.node
    }

    /// Q′: the coding matrix of the rebuilt packets.
    pub fn matrix(&self) -> &CodingMatrix {
        &self.matrix
    }

    /// The packets that travel for each stripe. Under a fallback a helper may send several.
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
        Transform::from_rows(
            kernel,
            self.layout.node_packets(),
            &[&self.recipe.sends[index].b],
        )
    }

    /// Z: from the packets sent, in the order of [`sends`](Self::sends), to the node's own.
    pub fn newcomer_step(&self, kernel: Kernel) -> Transform {
        Transform::from_flat(
            kernel,
            self.layout.node_packets(),
            self.sends().len(),
            &self.recipe.z,
        )
    }

    /// The plan in a form that later versions will read. It carries a checksum.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![Form::Plan as u8];
        write_layout(&mut bytes, self.layout);
        bytes.extend(self.state.to_le_bytes());
        bytes.push(self.node.index() as u8);
        bytes.extend(
            FALLBACKS
                .iter()
                .position(|&known| known == self.fallback)
                .map(|tag| tag as u8),
        );
        bytes.extend(self.matrix.as_bytes());
        self.recipe.write(&mut bytes);
        seal(bytes)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, CodeError> {
        let mut reader = Reader::new(Form::Plan, bytes)?;
        let layout = reader.layout()?;
        let state = u64::from_le_bytes(reader.array()?);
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
