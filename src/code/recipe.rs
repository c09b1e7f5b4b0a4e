//! Recipes: what each helper sends, and the matrix that makes a node's packets of it.

use super::error::CodeError;
use super::field::unit;
use super::layout::{Kind, Layout};
use super::node_id::NodeId;
use super::wire::Reader;

/// One packet a stripe that a helper sends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contribution {
    pub(super) node: NodeId,
    pub(super) b: Vec<u8>,
}

impl Contribution {
    pub(crate) fn new(node: NodeId, b: Vec<u8>) -> Self {
        Self { node, b }
    }

    /// Packet `column` of `node`, as it is stored.
    pub(super) fn stored(layout: Layout, node: NodeId, column: usize) -> Self {
        let b = unit(layout.node_packets(), column);
        Self { node, b }
    }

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

/// The vectors b and the matrix Z of Q′ = [Q₁b₁ … Qₛbₛ]·Z.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Recipe {
    pub(super) sends: Vec<Contribution>,
    /// For each packet of the newcomer, a factor for each packet sent.
    pub(super) z: Vec<u8>,
}

/// The bytes that count the packets sent. Those are at most M or d + 1, and only `msr` reaches 256.
fn count_bytes(layout: Layout) -> usize {
    if layout.kind() == Kind::Msr { 2 } else { 1 }
}

impl Recipe {
    pub(super) fn write(&self, bytes: &mut Vec<u8>, layout: Layout) {
        bytes.extend(&self.sends.len().to_le_bytes()[..count_bytes(layout)]);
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
        let count = match count_bytes(layout) {
            1 => reader.byte()?.into(),
            _ => u16::from_le_bytes(reader.array()?),
        };
        if count > 256 {
            return Err(reader.error(format!("{count} packets sent are more than 256")));
        }
        let mut sends = Vec::new();
        for _ in 0..count {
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
