//! Recipes: what each helper sends, and the matrix that makes a node's packets of it.

use super::error::CodeError;
use super::field::{add_scaled, unit};
use super::layout::{Kind, Layout};
use super::matrix::CodingMatrix;
use super::node_id::NodeId;
use super::wire::Reader;

/// One packet that a helper sends for each stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contribution {
    pub(crate) node: NodeId,
    /// b: a factor for each packet that the helper stores.
    pub(crate) coefficients: Vec<u8>,
}

impl Contribution {
    /// The packet that `node` makes with these `coefficients`.
    #[doc(hidden)] // No part of the stable interface.
    pub fn new(node: NodeId, coefficients: Vec<u8>) -> Self {
        Self { node, coefficients }
    }

    /// Packet `column` of `node`, as it is stored.
    pub(crate) fn stored(layout: Layout, node: NodeId, column: usize) -> Self {
        Self::new(node, unit(layout.node_packets(), column))
    }

    /// The helper.
    pub fn node(&self) -> NodeId {
        self.node
    }

    /// b: the factor for each packet the helper stores. It need not read those whose factor is 0.
    /// The first non-zero factor is 1, so a lone packet is sent as it is.
    pub fn coefficients(&self) -> &[u8] {
        &self.coefficients
    }
}

/// The vectors b and the matrix Z of Q′ = [Q₁b₁ … Qₛbₛ]·Z.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Recipe {
    pub(crate) sends: Vec<Contribution>,
    /// Z: for each packet of the newcomer, a factor for each packet sent.
    pub(crate) newcomer_factors: Vec<u8>,
}

/// The size of the field that counts the packets sent. They are at most M or d + 1, and only `msr`
/// reaches 256.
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
            let sent = matrix_of(send.node).times(&send.coefficients);
            for (packet, column) in bytes.chunks_exact_mut(layout.file_packets()).enumerate() {
                let factor = self.newcomer_factors[packet * self.sends.len() + index];
                add_scaled(column, factor, &sent);
            }
        }
        CodingMatrix::new(layout, &bytes)
    }

    pub(crate) fn write(&self, bytes: &mut Vec<u8>, layout: Layout) {
        bytes.extend(&self.sends.len().to_le_bytes()[..count_bytes(layout)]);
        for send in &self.sends {
            bytes.push(send.node.index() as u8);
            bytes.extend(&send.coefficients);
        }
        bytes.extend(&self.newcomer_factors);
    }

    pub(crate) fn read(
        reader: &mut Reader,
        layout: Layout,
        lost: NodeId,
    ) -> Result<Self, CodeError> {
        let count = if count_bytes(layout) == 1 {
            reader.byte()?.into()
        } else {
            reader.u16()?
        };
        if count > 256 {
            return Err(reader.error(format!("{count} packets sent are more than 256")));
        }
        let mut sends = Vec::new();
        for _ in 0..count {
            let node = reader.node(layout)?;
            let coefficients = reader.take(layout.node_packets())?.to_vec();
            if node == lost {
                return Err(reader.error(format!("node {node} is its own helper")));
            }
            let leading = coefficients.iter().find(|&&factor| factor != 0);
            if leading != Some(&1) {
                let reason = format!("the factors of helper {node} do not lead with 1");
                return Err(reader.error(reason));
            }
            sends.push(Contribution { node, coefficients });
        }
        let newcomer_factors = reader.take(layout.node_packets() * sends.len())?.to_vec();
        Ok(Self {
            sends,
            newcomer_factors,
        })
    }
}
