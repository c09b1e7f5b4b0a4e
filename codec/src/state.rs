//! The code state: every node's present matrix, and how states are stored and reconciled.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use lrrc_kernels::Kernel;

use super::construct;
use super::error::CodeError;
use super::layout::{Kind, Layout};
use super::matrix::CodingMatrix;
use super::msr::ArrayCode;
use super::node_id::NodeId;
use super::plan::{Fallback, RepairPlan};
use super::recipe::Recipe;
use super::solution::Solution;
use super::transform::Transform;
use super::wire::{Form, Reader, checksum, seal, write_layout};

/// The first states of the layouts used last. Each is at most 96 KiB.
static FIRST_STATES: Mutex<VecDeque<Code>> = Mutex::new(VecDeque::new());
const CACHED_LAYOUTS: usize = 16;

/// A layout with each node's present matrix Qᵢ. Cloning is cheap.
///
/// The matrices of `exact`, `rs` and `msr` never change. Under `mbr` and `regen` a repaired node
/// gets a new one, so the state must be kept: [`record`](Self::record) each plan and store the
/// state before the plan's packets are relied on.
#[derive(Clone, Debug)]
pub struct Code {
    layout: Layout,
    nodes: Arc<[NodeRecord]>,
    /// The weak nodes, once asked for. Finding them looks at every k nodes.
    pub(crate) weak: Arc<OnceLock<NodeSet>>,
}

/// Bit i stands for the node with index i.
pub(crate) type NodeSet = u16;

impl PartialEq for Code {
    fn eq(&self, other: &Self) -> bool {
        self.layout == other.layout && self.nodes == other.nodes
    }
}

impl Eq for Code {}

#[derive(Clone, Debug, PartialEq, Eq)]
struct NodeRecord {
    repairs: u64,
    matrix: CodingMatrix,
    /// What made `matrix`. Empty for a first matrix and after a decode, which is planned afresh.
    recipe: Recipe,
}

impl NodeRecord {
    fn write(&self, bytes: &mut Vec<u8>, layout: Layout) {
        bytes.extend(self.repairs.to_le_bytes());
        bytes.extend(self.matrix.as_bytes());
        self.recipe.write(bytes, layout);
    }

    /// A total order, so that merging gives one result whichever way round it is done.
    fn precedence(&self, layout: Layout) -> (u64, Vec<u8>) {
        let mut bytes = Vec::new();
        self.write(&mut bytes, layout);
        (self.repairs, bytes)
    }
}

impl Code {
    /// The state before any repair: always the same for a layout, and systematic.
    pub fn new(layout: Layout) -> Self {
        let cache = || FIRST_STATES.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(code) = cache().iter().find(|code| code.layout == layout) {
            return code.clone();
        }
        let first = |matrix| NodeRecord {
            repairs: 0,
            matrix,
            recipe: Recipe::default(),
        };
        let nodes = construct::first_matrices(layout)
            .into_iter()
            .map(first)
            .collect();
        // Any k of the first matrices decode.
        let weak = Arc::new(OnceLock::from(0));
        let code = Self {
            layout,
            nodes,
            weak,
        };
        let mut cache = cache();
        cache.truncate(CACHED_LAYOUTS - 1);
        cache.push_front(code.clone());
        code
    }

    /// The layout.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// Qᵢ, the present matrix of `node`.
    ///
    /// # Panics
    /// If the layout has no such node. [`Layout::node`] checks a number.
    pub fn matrix(&self, node: NodeId) -> &CodingMatrix {
        &self.nodes[node.index()].matrix
    }

    /// How many times `node` has been given a new matrix.
    ///
    /// # Panics
    /// If the layout has no such node.
    pub fn repairs(&self, node: NodeId) -> u64 {
        self.nodes[node.index()].repairs
    }

    pub(crate) fn recipe(&self, node: NodeId) -> &Recipe {
        &self.nodes[node.index()].recipe
    }

    /// Q′: the matrix that `recipe` makes of the helpers' present ones.
    pub(crate) fn result_of(&self, recipe: &Recipe) -> CodingMatrix {
        recipe.result(self.layout, |node| self.matrix(node))
    }

    fn set(&mut self, node: NodeId, record: NodeRecord) {
        Arc::make_mut(&mut self.nodes)[node.index()] = record;
        self.weak = Arc::default();
    }

    /// From the M packets of a stripe to the packets of all nodes, node after node.
    pub fn encoder(&self, kernel: Kernel) -> Transform {
        if self.layout.kind() == Kind::Msr {
            return ArrayCode::of(self.layout).encoder().transform(kernel);
        }
        let rows: Vec<_> = self
            .nodes
            .iter()
            .flat_map(|node| node.matrix.columns())
            .collect();
        Transform::from_rows(kernel, self.layout.file_packets(), &rows)
    }

    /// Solves as [`Solution::find`] does, but through the sparse checks where the code has them. It
    /// may then depart from the order given, to read fewer packets.
    #[doc(hidden)] // No part of the stable interface.
    pub fn solve(&self, available: &[&[u8]], wanted: &[&[u8]]) -> Result<Solution, CodeError> {
        Solution::find_or(available, wanted, || {
            if self.layout.kind() != Kind::Msr {
                return None;
            }
            ArrayCode::of(self.layout).solve(available, wanted)
        })
    }

    /// Makes the plan's matrix its node's own. Does nothing if it already is.
    ///
    /// A plan is safe only beside the matrices it was checked against, so one made from another
    /// state is refused with [`CodeError::StalePlan`].
    pub fn record(&mut self, plan: &RepairPlan) -> Result<(), CodeError> {
        CodeError::check_layout(self.layout, plan.layout)?;
        let node = plan.node;
        if plan.matrix == *self.matrix(node) {
            return Ok(());
        }
        if plan.state != self.fingerprint() {
            return Err(CodeError::StalePlan { node });
        }
        let decoded = plan.fallback == Some(Fallback::Decode);
        let recipe = if decoded {
            Recipe::default()
        } else {
            plan.recipe.clone()
        };
        let is_repair = self.layout.redraws()
            && is_storable(self.layout, &recipe)
            && self.result_of(&plan.recipe) == plan.matrix;
        if !is_repair {
            let reason = format!(
                "its steps are no repair of node {node} under {}",
                self.layout
            );
            return Err(Form::Plan.error(reason));
        }
        let Some(repairs) = self.repairs(node).checked_add(1) else {
            let reason = format!("the repair counter of node {node} is at its limit");
            return Err(Form::Code.error(reason));
        };
        let record = NodeRecord {
            repairs,
            matrix: plan.matrix.clone(),
            recipe,
        };
        self.set(node, record);
        Ok(())
    }

    /// Takes from `other` each node that was repaired more often there. The result does not
    /// depend on the order of merging.
    ///
    /// If each state holds repairs that the other never saw, their matrices were not checked
    /// together: ask [`weak_nodes`](Self::weak_nodes) afterwards.
    pub fn merge(&mut self, other: &Code) -> Result<(), CodeError> {
        CodeError::check_layout(self.layout, other.layout)?;
        for (node, theirs) in other.layout.nodes().zip(&*other.nodes) {
            let ours = &self.nodes[node.index()];
            if theirs != ours && theirs.precedence(self.layout) > ours.precedence(self.layout) {
                self.set(node, theirs.clone());
            }
        }
        Ok(())
    }

    /// The state in a form that later versions will read: 18 bytes for `exact`, `rs` and `msr`,
    /// and at most 12 KiB for `mbr` and 22 KiB for `regen`. It carries a checksum.
    pub fn to_bytes(&self) -> Vec<u8> {
        seal(self.unsealed())
    }

    fn unsealed(&self) -> Vec<u8> {
        let mut bytes = vec![Form::Code as u8];
        write_layout(&mut bytes, self.layout);
        if self.layout.redraws() {
            for node in self.nodes.iter() {
                node.write(&mut bytes, self.layout);
            }
        }
        bytes
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, CodeError> {
        let mut reader = Reader::new(Form::Code, bytes)?;
        let layout = reader.layout()?;
        if !layout.redraws() {
            reader.finish()?;
            return Ok(Self::new(layout));
        }
        let mut nodes = Vec::new();
        for node in layout.nodes() {
            let repairs = reader.u64()?;
            let matrix = reader.matrix(layout)?;
            let recipe = Recipe::read(&mut reader, layout, node)?;
            if !is_storable(layout, &recipe) {
                let count = recipe.sends.len();
                return Err(reader.error(format!("node {node} was made from {count} packets")));
            }
            nodes.push(NodeRecord {
                repairs,
                matrix,
                recipe,
            });
        }
        reader.finish()?;
        if nodes.iter().all(|node| node.repairs == 0) {
            let first = Self::new(layout);
            if *first.nodes == nodes {
                return Ok(first);
            }
        }
        Ok(Self {
            layout,
            nodes: nodes.into(),
            weak: Arc::default(),
        })
    }

    /// The checksum of the stored form. It tells states apart and seeds the draws.
    pub(crate) fn fingerprint(&self) -> u64 {
        checksum(&self.unsealed())
    }
}

/// Whether a state may hold `recipe`: one that is empty, of d packets, or of one extra.
fn is_storable(layout: Layout, recipe: &Recipe) -> bool {
    [0, layout.d(), layout.d() + 1].contains(&recipe.sends.len())
}
