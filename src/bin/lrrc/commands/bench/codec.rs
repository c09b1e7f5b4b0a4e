//! The kernels and the codec, on buffers.

use std::io::ErrorKind;
use std::time::Duration;

use lrrc::code::{Code, CodeError, Codec, Kernel};
use lrrc::{Layout, NodeId};
use lrrc_kernels::PreparedMatrix;
use rand_chacha::rand_core::Rng;
use rayon::prelude::*;

use super::content::random;
use super::speeds_report::Figures;
use super::{DEFAULT_MEMORY, check, last_node, machine, median_speed, memory_needed, timed};
use crate::exit::{Failure, Result};

const PACKET: usize = 64 << 10;
/// A stripe of many packets has shorter ones, as in the store.
const STRIPE: usize = 1 << 20;
const DEFAULT_SIZE: u64 = 64 << 20;

/// Packets in one allocation, each on cache lines of its own as in the store.
struct Packets {
    bytes: Vec<u8>,
    packet: usize,
}

impl Packets {
    fn new(count: usize, packet: usize) -> Result<Self> {
        let size = count * packet + 63;
        let mut bytes = Vec::new();
        if bytes.try_reserve_exact(size).is_err() {
            let failure = Failure::io("make the buffers")(ErrorKind::OutOfMemory.into());
            return Err(failure.advise("give a smaller --size"));
        }
        // Zeroed pages would come from the system only when first written, inside a timed round.
        bytes.resize(size, 0xff);
        Ok(Self { bytes, packet })
    }

    fn start(&self) -> usize {
        self.bytes.as_ptr().addr().wrapping_neg() % 64
    }

    fn all(&self) -> Vec<&[u8]> {
        self.bytes[self.start()..]
            .chunks_exact(self.packet)
            .collect()
    }

    fn all_mut(&mut self) -> Vec<&mut [u8]> {
        let start = self.start();
        self.bytes[start..].chunks_exact_mut(self.packet).collect()
    }
}

pub fn measure_kernel(kernel: Kernel, budget: Duration) -> Result<f64> {
    let mut inputs = Packets::new(4, PACKET)?;
    let mut outputs = Packets::new(8, PACKET)?;
    let mut expected = Packets::new(8, PACKET)?;
    random().fill_bytes(&mut inputs.bytes);
    let coefficients = Vec::from_iter(2..2 + 4 * 8);
    let prepare = |kernel| PreparedMatrix::new(kernel, 8, 4, &coefficients);
    let inputs = inputs.all();
    let mut outputs = outputs.all_mut();
    let mut expected = expected.all_mut();
    let matrix = prepare(kernel).map_err(lrrc::Error::from)?;
    let round = || timed(|| matrix.apply(&inputs, &mut outputs));
    let speed = median_speed(4 * PACKET as u64, budget, round)?;

    // The same sums, a product at a time on the portable kernel.
    let table = Kernel::by_name("table").map_err(lrrc::Error::from)?;
    for (sum, row) in expected.iter_mut().zip(coefficients.chunks(4)) {
        sum.fill(0);
        for (&factor, input) in row.iter().zip(&inputs) {
            table
                .mul_add(factor, input, sum)
                .map_err(lrrc::Error::from)?;
        }
    }
    check(outputs == expected, "multiplying", kernel)?;
    Ok(speed)
}

struct Stripe {
    source: Packets,
    stored: Packets,
    decoded: Packets,
    rebuilt: Packets,
}

pub fn measure(
    kernel: Kernel,
    layout: Layout,
    size: Option<u64>,
    without: &[NodeId],
    budget: Duration,
) -> Result<Figures> {
    let m = layout.file_packets();
    let held = layout.node_packets();
    let (mut stripes, packet) = stripes(layout, size)?;
    let [source_bytes, node_bytes] = [m, held].map(|count| (stripes.len() * count * packet) as u64);
    let mut codec = Codec::with_kernel(Code::new(layout), kernel);
    let encode_all = |codec: &Codec, stripes: &mut [Stripe]| {
        let encode =
            |stripe: &mut Stripe| codec.encode(&stripe.source.all(), &mut stripe.stored.all_mut());
        timed(|| stripes.par_iter_mut().try_for_each(encode))
    };
    let encode = median_speed(source_bytes, budget, || encode_all(&codec, &mut stripes))?;

    let decode = |stripe: &mut Stripe| {
        let stored = stripe.stored.all();
        let mut packets = Vec::new();
        for node in layout.nodes().skip(layout.n() - layout.k()) {
            for column in 0..held {
                packets.push(codec.packet(node, column, stored[node.index() * held + column])?);
            }
        }
        codec.decode(&packets, &mut stripe.decoded.all_mut())
    };
    let round = || timed(|| stripes.par_iter_mut().try_for_each(decode));
    let decode = median_speed(source_bytes, budget, round)?;
    let is_decoded = |stripe: &Stripe| stripe.decoded.all() == stripe.source.all();
    check(stripes.iter().all(is_decoded), "decoding", layout)?;

    let lost = last_node(layout, without);
    let others = Vec::from_iter(layout.nodes().filter(|node| !without.contains(node)));
    let plan = codec
        .code()
        .plan_repair(lost, &others)
        .map_err(lrrc::Error::from)?;
    let helpers = Vec::from_iter((0..plan.sends().len()).map(|i| plan.helper_step(i, kernel)));
    let newcomer = plan.newcomer_step(kernel);
    let repair = |(stripes, sent): (&mut [Stripe], &mut Packets)| -> Result<(), CodeError> {
        for stripe in stripes {
            let stored = stripe.stored.all();
            for ((step, send), out) in helpers.iter().zip(plan.sends()).zip(sent.all_mut()) {
                step.apply(&stored[send.node().index() * held..][..held], &mut [out])?;
            }
            newcomer.apply(&sent.all(), &mut stripe.rebuilt.all_mut())?;
        }
        Ok(())
    };
    let share = stripes.len().div_ceil(rayon::current_num_threads());
    let sent = stripes
        .chunks(share)
        .map(|_| Packets::new(helpers.len(), packet));
    let mut sent = sent.collect::<Result<Vec<_>>>()?;
    let round = || {
        timed(|| {
            stripes
                .par_chunks_mut(share)
                .zip(&mut sent)
                .try_for_each(repair)
        })
    };
    let repair = median_speed(node_bytes, budget, round)?;
    // The node may have a new matrix, so what it must hold is known by encoding again.
    codec.record(&plan).map_err(lrrc::Error::from)?;
    encode_all(&codec, &mut stripes)?;
    let is_right = |stripe: &Stripe| {
        stripe.rebuilt.all() == stripe.stored.all()[lost.index() * held..][..held]
    };
    check(stripes.iter().all(is_right), "repairing", layout)?;

    let factors = plan.sends().iter().flat_map(|send| send.coefficients());
    Ok(Figures {
        layout,
        bytes: source_bytes,
        encode,
        decode,
        repair,
        read: factors.filter(|&&factor| factor != 0).count() as f64 / held as f64,
        transferred: plan.sends().len() as f64 / held as f64,
    })
}

/// Refuses a `size` whose buffers would not fit in memory.
pub fn check_room(layout: Layout, size: Option<u64>) -> Result<()> {
    let size = size_or_default(layout, size);
    machine::check_memory(size, memory_needed(layout, size, growth(layout))?)
}

/// Bytes of buffers for each byte of data.
fn growth(layout: Layout) -> u64 {
    let m = layout.file_packets();
    (2 * m + (layout.n() + 1) * layout.node_packets()).div_ceil(m) as u64
}

fn size_or_default(layout: Layout, size: Option<u64>) -> u64 {
    size.unwrap_or(DEFAULT_SIZE.min(DEFAULT_MEMORY / growth(layout)))
}

/// Random stripes that hold at least `size` bytes, and the size of their packets.
fn stripes(layout: Layout, size: Option<u64>) -> Result<(Vec<Stripe>, usize)> {
    let m = layout.file_packets();
    let held = layout.node_packets();
    let size = size_or_default(layout, size);
    let count = size.div_ceil(STRIPE.min(m * PACKET) as u64);
    let packet = (size.div_ceil(count * m as u64) as usize).next_multiple_of(64);
    let mut random = random();
    let stripe = |_| {
        let mut source = Packets::new(m, packet)?;
        random.fill_bytes(&mut source.bytes);
        Ok(Stripe {
            source,
            stored: Packets::new(layout.n() * held, packet)?,
            decoded: Packets::new(m, packet)?,
            rebuilt: Packets::new(held, packet)?,
        })
    };
    Ok(((0..count).map(stripe).collect::<Result<_>>()?, packet))
}
