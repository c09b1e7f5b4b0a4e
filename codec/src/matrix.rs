//! One node's coding matrix.

use std::fmt;
use std::sync::Arc;

use super::error::CodeError;
use super::field::add_scaled;
use super::layout::Layout;

/// Qᵢ: for each packet that a node stores, a column of M coefficients that says how the packet
/// is made from those of the stripe. Cloning is cheap.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CodingMatrix {
    file_packets: usize,
    bytes: Arc<[u8]>,
}

impl CodingMatrix {
    /// Reads [`Layout::node_packets`] columns of [`Layout::file_packets`] bytes, column after
    /// column. Any values will do; a wrong length is an error.
    pub fn from_bytes(layout: Layout, bytes: &[u8]) -> Result<Self, CodeError> {
        let size = layout.node_packets() * layout.file_packets();
        CodeError::check_size("bytes in a coding matrix", size, bytes.len())?;
        Ok(Self::new(layout, bytes))
    }

    pub(crate) fn new(layout: Layout, bytes: &[u8]) -> Self {
        debug_assert_eq!(bytes.len(), layout.node_packets() * layout.file_packets());
        Self {
            file_packets: layout.file_packets(),
            bytes: bytes.into(),
        }
    }

    /// The columns, one after another.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The coding vector of the node's packet `column`, counted from 0.
    ///
    /// # Panics
    /// If `column` is not below [`Layout::node_packets`].
    pub fn column(&self, column: usize) -> &[u8] {
        &self.bytes[column * self.file_packets..][..self.file_packets]
    }

    /// The coding vector of each of the node's packets.
    pub fn columns(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        self.bytes.chunks_exact(self.file_packets)
    }

    /// Q·b: the coding vector of the packet that a helper makes with these `coefficients`.
    #[doc(hidden)] // No part of the stable interface.
    pub fn times(&self, coefficients: &[u8]) -> Vec<u8> {
        let mut vector = vec![0; self.file_packets];
        for (column, &factor) in self.columns().zip(coefficients) {
            add_scaled(&mut vector, factor, column);
        }
        vector
    }
}

impl fmt::Debug for CodingMatrix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.columns()).finish()
    }
}
