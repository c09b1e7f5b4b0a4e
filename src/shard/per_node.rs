//! A table with a value for each node number.

use std::ops::{Index, IndexMut};

use crate::code::NodeId;

/// A node that has been given no value has the default.
#[derive(Clone, Debug, Default)]
pub(crate) struct PerNode<T> {
    values: Vec<T>,
    default: T,
}

impl<T> PerNode<T> {
    /// In order, up to the last node that has been given a value.
    pub fn iter(&self) -> impl Iterator<Item = (NodeId, &T)> {
        (1..).map_while(NodeId::new).zip(&self.values)
    }

    pub fn values(&self) -> &[T] {
        &self.values
    }

    pub fn values_mut(&mut self) -> &mut [T] {
        &mut self.values
    }
}

impl<T> Index<NodeId> for PerNode<T> {
    type Output = T;

    fn index(&self, node: NodeId) -> &T {
        self.values.get(node.index()).unwrap_or(&self.default)
    }
}

impl<T: Default> IndexMut<NodeId> for PerNode<T> {
    fn index_mut(&mut self, node: NodeId) -> &mut T {
        if self.values.len() < node.number() {
            self.values.resize_with(node.number(), T::default);
        }
        &mut self.values[node.index()]
    }
}

impl<T: Default> FromIterator<(NodeId, T)> for PerNode<T> {
    fn from_iter<I: IntoIterator<Item = (NodeId, T)>>(pairs: I) -> Self {
        let mut table = Self::default();
        for (node, value) in pairs {
            table[node] = value;
        }
        table
    }
}
