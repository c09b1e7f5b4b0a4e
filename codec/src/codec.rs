//! Encoding and decoding in one call each, for programs with their own buffers.

use std::sync::{Arc, Mutex, PoisonError};

use lrrc_kernels::Kernel;

use super::decoder::Decoder;
use super::error::CodeError;
use super::matrix::CodingMatrix;
use super::node_id::NodeId;
use super::plan::RepairPlan;
use super::state::Code;
use super::transform::{Packets, Transform};

const CACHED_PLANS: usize = 32;
/// Room for all the packets of the largest layout. Longer lists are planned each time.
const MAX_KEY_BYTES: usize = 96 * 1024;

/// A stored packet, with the coding vector that says what it is.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    vector: &'a [u8],
    data: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Packet `column`, counted from 0, of a node whose matrix was `matrix` when it was written.
    /// That may be a matrix which a later repair replaced.
    pub fn new(matrix: &'a CodingMatrix, column: usize, data: &'a [u8]) -> Result<Self, CodeError> {
        let columns = matrix.columns().len();
        let vector = matrix
            .columns()
            .nth(column)
            .ok_or(CodeError::NoSuchColumn { column, columns })?;
        Ok(Self { vector, data })
    }
}

/// Encodes and decodes stripes, keeping the plans of the last 32 loss patterns. Threads may
/// share one. The [crate](crate) opens with an example.
///
/// No call allocates, except the first to meet a loss pattern. To decode many stripes that have
/// lost the same packets, take a [`decoder`](Self::decoder) once.
///
/// It corrects erasures and not errors: check each packet before you hand it in.
#[derive(Debug)]
pub struct Codec {
    code: Code,
    kernel: Kernel,
    pub(crate) encoder: Transform,
    /// The most recently used first.
    decoders: Mutex<Vec<Arc<Cached>>>,
}

#[derive(Debug)]
struct Cached {
    /// The coding vectors it was planned for, one after another.
    key: Vec<u8>,
    decoder: Decoder,
}

impl Cached {
    /// Whether it was planned for the vectors of `packets`, under a layout with so many `file_packets`.
    fn is_for(&self, packets: &[Packet], file_packets: usize) -> bool {
        let mut pairs = self.key.chunks_exact(file_packets).zip(packets);
        self.key.len() == packets.len() * file_packets
            && pairs.all(|(vector, packet)| vector == packet.vector)
    }
}

impl Codec {
    /// A codec on the fastest kernel that this CPU has.
    pub fn new(code: Code) -> Self {
        Self::with_kernel(code, Kernel::best())
    }

    /// A codec on the given kernel.
    pub fn with_kernel(code: Code, kernel: Kernel) -> Self {
        Self {
            encoder: code.encoder(kernel),
            code,
            kernel,
            decoders: Mutex::default(),
        }
    }

    /// The code state, which plans repairs.
    pub fn code(&self) -> &Code {
        &self.code
    }

    /// Records a repair, as [`Code::record`] does. Later stripes are encoded with the node's new matrix.
    pub fn record(&mut self, plan: &RepairPlan) -> Result<(), CodeError> {
        self.code.record(plan)?;
        self.encoder = self.code.encoder(self.kernel);
        Ok(())
    }

    /// Encodes the M packets of `stripe` into `stored`: the packets of node 1, then those of
    /// node 2, and so on. All buffers must have one length.
    pub fn encode(
        &self,
        stripe: &[impl AsRef<[u8]>],
        stored: &mut [impl AsMut<[u8]>],
    ) -> Result<(), CodeError> {
        let mut inputs = Packets::new();
        let mut outputs = Packets::new();
        inputs.extend(stripe.iter().map(AsRef::as_ref));
        outputs.extend(stored.iter_mut().map(AsMut::as_mut));
        self.encoder.apply(&inputs, &mut outputs)
    }

    /// Encodes a stripe as [`encode`](Self::encode) does, but writes only the stored packets that are
    /// not copies of the stripe's: those that [`parity_packets`](Self::parity_packets) lists.
    ///
    /// ```
    /// use lrrc_code::{Code, Codec};
    ///
    /// let codec = Codec::new(Code::new("rs:2+2".parse()?));
    /// let mut parity = [[0; 2]; 2];
    /// codec.encode_parity(&[b"ab", b"cd"], &mut parity)?;
    ///
    /// // Node 1 is lost, and nodes 2 and 4 give its packet back.
    /// let nodes: Vec<_> = codec.code().layout().nodes().collect();
    /// let packets = [codec.packet(nodes[1], 0, b"cd")?, codec.packet(nodes[3], 0, &parity[1])?];
    /// assert_eq!(codec.missing_packets(&packets)?, [0]);
    /// let mut missing = [[0; 2]];
    /// codec.decode_missing(&packets, &mut missing)?;
    /// assert_eq!(&missing[0], b"ab");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn encode_parity(
        &self,
        stripe: &[impl AsRef<[u8]>],
        parity: &mut [impl AsMut<[u8]>],
    ) -> Result<(), CodeError> {
        let mut inputs = Packets::new();
        let mut outputs = Packets::new();
        inputs.extend(stripe.iter().map(AsRef::as_ref));
        outputs.extend(parity.iter_mut().map(AsMut::as_mut));
        self.encoder.apply_computed(&inputs, &mut outputs)
    }

    /// What [`encode_parity`](Self::encode_parity) writes, as ascending indices into the `stored`
    /// of [`encode`](Self::encode). Under `rs` and `msr` these are the packets of the last m nodes.
    /// Under `mbr` and `regen` they change when a repair is [recorded](Self::record).
    pub fn parity_packets(&self) -> Vec<usize> {
        self.encoder.computed_outputs()
    }

    /// Packet `column`, counted from 0, of `node` under its present matrix.
    pub fn packet<'a>(
        &'a self,
        node: NodeId,
        column: usize,
        data: &'a [u8],
    ) -> Result<Packet<'a>, CodeError> {
        self.code.layout().check_node(node)?;
        Packet::new(self.code.matrix(node), column, data)
    }

    /// Decodes the M packets of `stripe` from any `packets` of rank M, in any order. Those that
    /// need no arithmetic are used first. All buffers must have one length.
    pub fn decode(
        &self,
        packets: &[Packet],
        stripe: &mut [impl AsMut<[u8]>],
    ) -> Result<(), CodeError> {
        let decoder = &self.cached(packets)?.decoder;
        let mut inputs = Packets::new();
        let mut outputs = Packets::new();
        inputs.extend(packets.iter().map(|packet| packet.data));
        outputs.extend(stripe.iter_mut().map(AsMut::as_mut));
        decoder.decode(&inputs, &mut outputs)
    }

    /// Decodes as [`decode`](Self::decode) does, but writes only the packets of the stripe that are not
    /// among `packets` as they are: those that [`missing_packets`](Self::missing_packets) lists.
    pub fn decode_missing(
        &self,
        packets: &[Packet],
        missing: &mut [impl AsMut<[u8]>],
    ) -> Result<(), CodeError> {
        let decoder = &self.cached(packets)?.decoder;
        let mut inputs = Packets::new();
        let mut outputs = Packets::new();
        inputs.extend(packets.iter().map(|packet| packet.data));
        outputs.extend(missing.iter_mut().map(AsMut::as_mut));
        decoder.decode_missing(&inputs, &mut outputs)
    }

    /// What [`decode_missing`](Self::decode_missing) writes, as ascending indices into the stripe.
    pub fn missing_packets(&self, packets: &[Packet]) -> Result<Vec<usize>, CodeError> {
        Ok(self.cached(packets)?.decoder.missing_packets())
    }

    /// A decoder for every stripe of which these `packets` are at hand. It looks only at what the
    /// packets are, so their data may be empty.
    pub fn decoder(&self, packets: &[Packet]) -> Result<Decoder, CodeError> {
        Ok(self.cached(packets)?.decoder.clone())
    }

    fn cached(&self, packets: &[Packet]) -> Result<Arc<Cached>, CodeError> {
        let cache = || self.decoders.lock().unwrap_or_else(PoisonError::into_inner);
        let file_packets = self.code.layout().file_packets();
        {
            let mut cache = cache();
            let is_hit = |cached: &Arc<Cached>| cached.is_for(packets, file_packets);
            if let Some(hit) = cache.iter().position(is_hit) {
                cache[..=hit].rotate_right(1);
                return Ok(cache[0].clone());
            }
        }
        let vectors: Vec<_> = packets.iter().map(|packet| packet.vector).collect();
        let cached = Arc::new(Cached {
            decoder: Decoder::new(&self.code, &vectors, self.kernel)?,
            key: vectors.concat(),
        });
        if cached.key.len() <= MAX_KEY_BYTES {
            let mut cache = cache();
            cache.truncate(CACHED_PLANS - 1);
            cache.insert(0, cached.clone());
        }
        Ok(cached)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_is_bounded_and_keeps_the_pattern_in_use() {
        let codec = Codec::new(Code::new("rs:2+254".parse().unwrap()));
        let plan = |numbers: [usize; 2]| {
            let packet = |number| codec.packet(NodeId::new(number).unwrap(), 0, &[]).unwrap();
            codec.cached(&numbers.map(packet)).unwrap()
        };
        let in_use = plan([1, 2]);
        let abandoned = plan([2, 1]);
        for first in 3..=256 {
            plan([first, 1]);
            assert!(Arc::ptr_eq(&in_use, &plan([1, 2])));
        }
        assert_eq!(codec.decoders.lock().unwrap().len(), CACHED_PLANS);
        assert!(!Arc::ptr_eq(&abandoned, &plan([2, 1])));
    }
}
