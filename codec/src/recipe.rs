//! Recipes: what each helper sends, and the matrix that makes a node's packets of it.

use super::error::CodeError;
use super::field::{add_scaled, unit};
use super::layout::{Kind, Layout};
use super::matrix::CodingMatrix;
use super::node_id::NodeId;
use super::wire::Reader;

/// One packet a stripe that a helper sends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contribution {
    pub(crate) node: NodeId,
    pub(crate) b: Vec<u8>,
}

impl Contribution {
    #[doc(hidden)]
    pub fn new(node: NodeId, b: Vec<u8>) -> Self {
        Self { node, b }
    }

    /// Packet `column` of `node`, as it is stored.
    pub(crate) fn stored(layout: Layout, node: NodeId, column: usize) -> Self {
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
pub(crate) struct Recipe {
    pub(crate) sends: Vec<Contribution>,
    /// For each packet of the newcomer, a factor for each packet sent.
    pub(crate) z: Vec<u8>,
}

/// The bytes that count the packets sent. Those are at most M or d + 1, and only `msr` reaches 256.
fn count_bytes(layout: Layout) -> usize {
    if layout.kind() == Kind::Msr { 2 } else { 1 }
}

impl Recipe {
    /// Q′: the matrix that it makes, if each helper has the one that `matrix_of` gives.
    pub(crate) fn result<'a>(
        &self,
        layout: Layout,
        matrix_of: impl Fn(NodeId) -> &'a CodingMatrix,
    ) -> CodingMatrix {
        let mut bytes = vec![0; layout.node_packets() * layout.file_packets()];
        for (index, send) in self.sends.iter().enumerate() {
            let sent = matrix_of(send.node).times(&send.b);
            for (packet, column) in bytes.chunks_exact_mut(layout.file_packets()).enumerate() {
                add_scaled(column, self.z[packet * self.sends.len() + index], &sent);
            }
        }
        CodingMatrix::new(layout, &bytes)
    }

    pub(crate) fn write(&self, bytes: &mut Vec<u8>, layout: Layout) {
        bytes.extend(&self.sends.len().to_le_bytes()[..count_bytes(layout)]);
        for send in &self.sends {
            bytes.push(send.node.index() as u8);
            bytes.extend(&send.b);
        }
        bytes.extend(&self.z);
    }

    pub(crate) fn read(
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
