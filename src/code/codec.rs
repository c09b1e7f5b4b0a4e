//! Encoding and decoding in one call each, for programs with their own buffers.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use lrrc_kernels::Kernel;

use super::field::unit;
use super::{Code, CodeError, CodingMatrix, NodeId, RepairPlan, Transform};

const CACHED_PLANS: usize = 32;
/// Room for all the packets of the largest layout. Longer lists are planned each time.
const MAX_KEY_BYTES: usize = 64 * 1024;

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
/// share one. The [module](super) opens with an example.
///
/// It corrects erasures and not errors: check each packet before you hand it in.
#[derive(Debug)]
pub struct Codec {
    code: Code,
    kernel: Kernel,
    encoder: Transform,
    /// The most recently used first.
    decoders: Mutex<VecDeque<Arc<Decoder>>>,
}

#[derive(Debug)]
struct Decoder {
    /// The coding vectors it was planned for, one after another.
    key: Vec<u8>,
    inputs: Vec<usize>,
    transform: Transform,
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

    /// As [`Code::record`]. Later stripes are encoded with the node's new matrix.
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
        let inputs: Vec<_> = stripe.iter().map(AsRef::as_ref).collect();
        self.encoder.apply(
            &inputs,
            &mut stored.iter_mut().map(AsMut::as_mut).collect::<Vec<_>>(),
        )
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
        let decoder = self.decoder(packets)?;
        let inputs: Vec<_> = decoder
            .inputs
            .iter()
            .map(|&index| packets[index].data)
            .collect();
        decoder.transform.apply(
            &inputs,
            &mut stripe.iter_mut().map(AsMut::as_mut).collect::<Vec<_>>(),
        )
    }

    fn decoder(&self, packets: &[Packet]) -> Result<Arc<Decoder>, CodeError> {
        let m = self.code.layout().file_packets();
        let vectors: Vec<_> = packets.iter().map(|packet| packet.vector).collect();
        for vector in &vectors {
            CodeError::check_size("coefficients in every coding vector", m, vector.len())?;
        }
        let key = vectors.concat();
        let cache = || self.decoders.lock().unwrap_or_else(PoisonError::into_inner);
        {
            let mut cache = cache();
            let hit = cache.iter().position(|decoder| decoder.key == key);
            if let Some(decoder) = hit.and_then(|index| cache.remove(index)) {
                cache.push_front(decoder.clone());
                return Ok(decoder);
            }
        }
        let source: Vec<_> = (0..m).map(|packet| unit(m, packet)).collect();
        let solution = self.code.solve(
            &vectors,
            &source.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        )?;
        let transform = solution.transform(self.kernel);
        let decoder = Arc::new(Decoder {
            key,
            inputs: solution.inputs().to_vec(),
            transform,
        });
        if decoder.key.len() <= MAX_KEY_BYTES {
            let mut cache = cache();
            cache.truncate(CACHED_PLANS - 1);
            cache.push_front(decoder.clone());
        }
        Ok(decoder)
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
            codec.decoder(&numbers.map(packet)).unwrap()
        };
        let (in_use, abandoned) = (plan([1, 2]), plan([2, 1]));
        for first in 3..=256 {
            plan([first, 1]);
            assert!(Arc::ptr_eq(&in_use, &plan([1, 2])));
        }
        assert_eq!(codec.decoders.lock().unwrap().len(), CACHED_PLANS);
        assert!(!Arc::ptr_eq(&abandoned, &plan([2, 1])));
    }
}
