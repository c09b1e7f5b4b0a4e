//! A decode that is planned once, for any number of stripes.

use lrrc_kernels::Kernel;

use super::error::CodeError;
use super::field::unit;
use super::state::Code;
use super::transform::{Packets, Transform};

/// Decodes every stripe of which the same packets are at hand, with no lock and no search for a
/// plan. [`Codec::decoder`](super::Codec::decoder) makes one, and threads may share it.
///
/// It takes bare bytes, so it cannot tell which packet is which: give it the packets that it was
/// made for, in that order. After a repair that changes a node's matrix, that node's new packets
/// need a new decoder.
///
/// ```
/// use lrrc_code::{Code, Codec};
///
/// let codec = Codec::new(Code::new("rs:2+2".parse()?));
/// let nodes: Vec<_> = codec.code().layout().nodes().collect();
///
/// // Node 1 is lost, and nodes 2 and 4 stand in for it.
/// let at_hand = [codec.packet(nodes[1], 0, &[])?, codec.packet(nodes[3], 0, &[])?];
/// let decoder = codec.decoder(&at_hand)?;
/// assert_eq!(decoder.missing_packets(), [0]);
///
/// for stripe in [[b"ab", b"cd"], [b"ef", b"gh"]] {
///     let mut parity = [[0; 2]; 2];
///     codec.encode_parity(&stripe, &mut parity)?;
///     let mut lost = [0; 2];
///     decoder.decode_missing(&[stripe[1], &parity[1]], &mut [&mut lost])?;
///     assert_eq!(&lost, stripe[0]);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Decoder {
    /// How many packets it is given.
    packets: usize,
    /// The indices of the packets that it reads, in ascending order.
    inputs: Vec<usize>,
    transform: Transform,
}

impl Decoder {
    /// A decoder for the packets that have these coding `vectors`.
    pub(crate) fn new(code: &Code, vectors: &[&[u8]], kernel: Kernel) -> Result<Self, CodeError> {
        let file_packets = code.layout().file_packets();
        for vector in vectors {
            let what = "coefficients in every coding vector";
            CodeError::check_size(what, file_packets, vector.len())?;
        }
        let stripe = Vec::from_iter((0..file_packets).map(|packet| unit(file_packets, packet)));
        let wanted: Vec<_> = stripe.iter().map(Vec::as_slice).collect();
        let solution = code.solve(vectors, &wanted)?;
        Ok(Self {
            packets: vectors.len(),
            inputs: solution.inputs().to_vec(),
            transform: solution.transform(kernel),
        })
    }

    /// Decodes the M packets of `stripe`. All buffers must have one length, which may differ from
    /// call to call. On an error nothing is written.
    pub fn decode(&self, packets: &[&[u8]], stripe: &mut [&mut [u8]]) -> Result<(), CodeError> {
        self.with_inputs(packets, |inputs| self.transform.apply(inputs, stripe))
    }

    /// Decodes as [`decode`](Self::decode) does, but writes only the packets of the stripe that are not
    /// among `packets` as they are: those that [`missing_packets`](Self::missing_packets) lists.
    pub fn decode_missing(
        &self,
        packets: &[&[u8]],
        missing: &mut [&mut [u8]],
    ) -> Result<(), CodeError> {
        self.with_inputs(packets, |inputs| {
            self.transform.apply_computed(inputs, missing)
        })
    }

    /// What [`decode_missing`](Self::decode_missing) writes, as ascending indices into the stripe.
    pub fn missing_packets(&self) -> Vec<usize> {
        self.transform.computed_outputs()
    }

    /// Calls `apply` with those of `packets` that the transform takes.
    fn with_inputs(
        &self,
        packets: &[&[u8]],
        apply: impl FnOnce(&[&[u8]]) -> Result<(), CodeError>,
    ) -> Result<(), CodeError> {
        CodeError::check_size("input packets", self.packets, packets.len())?;
        if self.inputs.len() == packets.len() {
            return apply(packets);
        }
        let mut inputs = Packets::new();
        inputs.extend(self.inputs.iter().map(|&index| packets[index]));
        apply(&inputs)
    }
}
