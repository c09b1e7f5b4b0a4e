//! `lrrc.Codec` and `lrrc.RepairPlan`. The doc comments here are their docstrings.

use std::sync::{Arc, Mutex};

use lrrc::code::{self, Code, Packet, Shard, ShardRepair, ShardSet};
use lrrc::{Layout, NodeId};
use pyo3::prelude::*;
use pyo3::types::{PyMapping, PyType};

use crate::buffers::{Input, Output, new_bytes, one_new_bytes, one_writable, writable};
use crate::errors::{Failure, Result};
use crate::process::lock;
use crate::reports::record;

/// Encodes bytes into n shards, of which any k give them back.
///
/// `layout` is such as "rs:4+2", "msr:10+4", "exact" or "mbr". Nodes count from 1, so `shards[0]`
/// is for node 1. Every call takes any buffer and releases the GIL, and threads may share a codec.
#[pyclass(frozen, module = "lrrc")]
pub struct Codec(Mutex<Arc<code::Codec>>);

impl Codec {
    fn of(code: Code) -> Self {
        Self(Mutex::new(Arc::new(code::Codec::new(code))))
    }

    fn current(&self) -> Arc<code::Codec> {
        Arc::clone(&lock(&self.0))
    }

    fn current_layout(&self) -> Layout {
        lock(&self.0).code().layout()
    }
}

#[pymethods]
impl Codec {
    #[new]
    #[pyo3(signature = (layout = "exact"))]
    fn new(py: Python<'_>, layout: &str) -> Result<Self> {
        let layout = layout.parse().map_err(Failure::invalid)?;
        Ok(py.detach(|| Self::of(Code::new(layout))))
    }

    /// The codec whose `state` this was.
    #[classmethod]
    fn from_state(class: &Bound<'_, PyType>, state: Input) -> Result<Self> {
        class
            .py()
            .detach(|| Ok(Self::of(Code::from_bytes(state.as_ref())?)))
    }

    /// The layout and each node's matrix, as bytes. Under "mbr" and "regen", keep it after each `record`.
    #[getter]
    fn state(&self) -> Vec<u8> {
        self.current().code().to_bytes()
    }

    /// The layout, in its full spelling.
    #[getter]
    fn layout(&self) -> String {
        self.current_layout().to_string()
    }

    /// The number of shards.
    #[getter]
    fn n(&self) -> usize {
        self.current_layout().n()
    }

    /// How many shards are always enough.
    #[getter]
    fn k(&self) -> usize {
        self.current_layout().k()
    }

    /// The size of each shard of `length` bytes of data.
    fn shard_size(&self, length: usize) -> usize {
        self.current().shard_bytes(length)
    }

    /// A shard for each node. Each says its layout, its node and the data's length, and has checksums.
    fn encode<'py>(&self, py: Python<'py>, data: Input) -> Result<Vec<Bound<'py, PyAny>>> {
        let codec = self.current();
        let data = data.as_ref();
        let count = codec.code().layout().n();
        new_bytes(py, count, codec.shard_bytes(data.len()), |shards| {
            Ok(codec.encode_shards(data, shards)?)
        })
    }

    /// As `encode`, into n buffers of yours, each of `shard_size` bytes.
    fn encode_into(&self, py: Python<'_>, data: Input, shards: &Bound<'_, PyAny>) -> Result<()> {
        let codec = self.current();
        let inputs = [data];
        let mut outputs = each(shards)?;
        let mut shards = writable(&mut outputs, &inputs)?;
        Ok(py.detach(|| codec.encode_shards(inputs[0].as_ref(), &mut shards))?)
    }

    /// The data, from any shards that are enough, in any order. Every byte is checked.
    ///
    /// A damaged shard counts as lost. Raises TooFewError or MismatchedError.
    fn decode<'py>(&self, py: Python<'py>, shards: &Bound<'_, PyAny>) -> Result<Bound<'py, PyAny>> {
        let codec = self.current();
        let shards: Vec<Input> = each(shards)?;
        let mut set = py.detach(|| ShardSet::new(&codec, &shards))?;
        one_new_bytes(py, set.length(), |data| Ok(set.decode(data)?))
    }

    /// As `decode`, into the start of a buffer of yours. Returns the length of the data.
    fn decode_into(
        &self,
        py: Python<'_>,
        shards: &Bound<'_, PyAny>,
        mut output: Output,
    ) -> Result<usize> {
        let codec = self.current();
        let shards: Vec<Input> = each(shards)?;
        let output = one_writable(&mut output, &shards)?;
        py.detach(|| {
            let mut set = ShardSet::new(&codec, &shards)?;
            let length = set.length();
            let room = output.len();
            if length > room {
                return Err(Failure::invalid(format!(
                    "the data has {length} bytes, and the output {room}"
                )));
            }
            set.decode(&mut output[..length])?;
            Ok(length)
        })
    }

    /// Plans the repair of node `lost` from the `available` nodes, the preferred first.
    ///
    /// By default all the others are available. One plan serves any number of encoded values.
    #[pyo3(signature = (lost, available = None))]
    fn plan_repair(
        &self,
        py: Python<'_>,
        lost: i64,
        available: Option<&Bound<'_, PyAny>>,
    ) -> Result<RepairPlan> {
        let codec = self.current();
        let layout = codec.code().layout();
        let lost = node(lost)?;
        let available: Vec<NodeId> = match available {
            Some(numbers) => each(numbers)?
                .into_iter()
                .map(node)
                .collect::<Result<_>>()?,
            None => layout.nodes().collect(),
        };
        let plan = py.detach(|| codec.code().plan_repair(lost, &available))?;
        Ok(RepairPlan(ShardRepair::new(plan)))
    }

    /// Takes note of a repair. Under "mbr" and "regen" that changes `state`, and otherwise nothing.
    fn record(&self, py: Python<'_>, plan: &RepairPlan) -> Result<()> {
        // Preparing the encoder is slow, so it is done outside the lock, and again if another thread was quicker.
        py.detach(|| {
            loop {
                let before = self.current();
                let mut code = before.code().clone();
                code.record(plan.0.plan())?;
                if code == *before.code() {
                    return Ok(());
                }
                let after = Arc::new(code::Codec::new(code));
                let mut current = lock(&self.0);
                if Arc::ptr_eq(&current, &before) {
                    *current = after;
                    return Ok(());
                }
            }
        })
    }

    /// M: the packets of data in a stripe.
    #[getter]
    fn stripe_packets(&self) -> usize {
        self.current_layout().file_packets()
    }

    /// The packets that a node stores for a stripe. Stored packets are numbered from 0, node after node.
    #[getter]
    fn node_packets(&self) -> usize {
        self.current_layout().node_packets()
    }

    /// The numbers of the stored packets that are not copies of the stripe's.
    #[getter]
    fn parity_packets(&self) -> Vec<usize> {
        self.current().parity_packets()
    }

    /// Writes the `parity_packets` of a stripe. All buffers have one size, and nothing is copied.
    ///
    /// Bare packets have no header and no checksum.
    fn encode_parity(
        &self,
        py: Python<'_>,
        stripe: &Bound<'_, PyAny>,
        parity: &Bound<'_, PyAny>,
    ) -> Result<()> {
        let codec = self.current();
        let stripe: Vec<Input> = each(stripe)?;
        let mut outputs = each(parity)?;
        let mut parity = writable(&mut outputs, &stripe)?;
        Ok(py.detach(|| codec.encode_parity(&stripe, &mut parity))?)
    }

    /// The packets of the stripe that are not among the stored packets with these numbers.
    fn missing_packets(&self, py: Python<'_>, stored: &Bound<'_, PyAny>) -> Result<Vec<usize>> {
        let codec = self.current();
        let packets = each(stored)?
            .into_iter()
            .map(|number| packet(&codec, number, &[]));
        let packets = packets.collect::<Result<Vec<_>>>()?;
        Ok(py.detach(|| codec.missing_packets(&packets))?)
    }

    /// Writes the `missing_packets`, from stored packets by their numbers. Nothing is copied or checked.
    fn decode_missing(
        &self,
        py: Python<'_>,
        stored: &Bound<'_, PyMapping>,
        missing: &Bound<'_, PyAny>,
    ) -> Result<()> {
        let codec = self.current();
        let numbers: Vec<usize> = each(stored.keys()?.as_any())?;
        let inputs: Vec<Input> = each(stored.values()?.as_any())?;
        let packets = numbers
            .iter()
            .zip(&inputs)
            .map(|(&number, input)| packet(&codec, number, input.as_ref()));
        let packets = packets.collect::<Result<Vec<_>>>()?;
        let mut outputs = each(missing)?;
        let mut missing = writable(&mut outputs, &inputs)?;
        Ok(py.detach(|| codec.decode_missing(&packets, &mut missing))?)
    }

    fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<(Bound<'py, PyAny>, (Vec<u8>,))> {
        let from_state = this.get_type().getattr("from_state")?;
        let arguments = (this.get().state(),);
        Ok((from_state, arguments))
    }

    fn __repr__(&self) -> String {
        format!("lrrc.Codec('{}')", self.current_layout())
    }
}

/// How to rebuild one node's shards. `Codec.plan_repair` makes one, and `bytes(plan)` can travel.
///
/// Each of the `helpers` calls `help` with its shard, and sends the piece. The newcomer calls
/// `rebuild` with the pieces.
#[pyclass(frozen, module = "lrrc")]
pub struct RepairPlan(ShardRepair);

#[pymethods]
impl RepairPlan {
    /// The plan of which these are the bytes.
    #[new]
    fn new(data: Input) -> Result<Self> {
        let plan = code::RepairPlan::from_bytes(data.as_ref())?;
        Ok(Self(ShardRepair::new(plan)))
    }

    /// The node that is rebuilt.
    #[getter]
    fn node(&self) -> usize {
        self.0.plan().node().number()
    }

    /// The nodes that must each send a piece.
    #[getter]
    fn helpers(&self) -> Vec<usize> {
        self.0.helpers().into_iter().map(NodeId::number).collect()
    }

    /// The helper's step: checks its shard, and returns the piece that it sends.
    fn help<'py>(&self, py: Python<'py>, shard: Input) -> Result<Bound<'py, PyAny>> {
        let shard = shard.as_ref();
        one_new_bytes(py, self.0.piece_bytes(shard)?, |piece| {
            Ok(self.0.help(shard, piece)?)
        })
    }

    /// The newcomer's step: checks a piece of each helper, in any order, and returns the shard.
    fn rebuild<'py>(
        &self,
        py: Python<'py>,
        pieces: &Bound<'_, PyAny>,
    ) -> Result<Bound<'py, PyAny>> {
        let pieces: Vec<Input> = each(pieces)?;
        one_new_bytes(py, self.0.shard_bytes(&pieces)?, |shard| {
            Ok(self.0.rebuild(&pieces, shard)?)
        })
    }

    fn __bytes__(&self) -> Vec<u8> {
        self.0.plan().to_bytes()
    }

    fn __getnewargs__(&self) -> (Vec<u8>,) {
        (self.__bytes__(),)
    }

    fn __repr__(&self) -> String {
        let layout = self.0.plan().layout();
        format!(
            "<lrrc.RepairPlan of {layout}: node {} from {:?}>",
            self.node(),
            self.helpers()
        )
    }
}

/// Checks every byte of a shard, and says what it is. Raises DamagedError.
#[pyfunction]
pub fn check_shard(py: Python<'_>, shard: Input) -> Result<Bound<'_, PyAny>> {
    let shard = Shard::parse(shard.as_ref())?;
    py.detach(|| shard.verify())?;
    Ok(record!(
        py,
        ShardInfo {
            layout: shard.layout().to_string(),
            node: shard.node().number(),
            length: shard.length(),
            checksum: shard.checksum(),
        }
    )?)
}

/// The items of any iterable.
fn each<T: for<'a, 'py> FromPyObject<'a, 'py, Error = PyErr>>(
    items: &Bound<'_, PyAny>,
) -> PyResult<Vec<T>> {
    items.try_iter()?.map(|item| item?.extract()).collect()
}

pub fn node(number: i64) -> Result<NodeId> {
    let node = usize::try_from(number).ok().and_then(NodeId::new);
    node.ok_or_else(|| Failure::invalid(format!("there is no node {number}: nodes count from 1")))
}

/// The stored packet with this `number`, counted from 0 through all nodes.
fn packet<'a>(codec: &'a code::Codec, number: usize, data: &'a [u8]) -> Result<Packet<'a>> {
    let layout = codec.code().layout();
    let columns = layout.node_packets();
    let Some(node) = layout.nodes().nth(number / columns) else {
        let last = layout.n() * columns - 1;
        return Err(Failure::invalid(format!(
            "{layout} has stored packets 0 to {last}, not {number}"
        )));
    };
    Ok(codec.packet(node, number % columns, data)?)
}
