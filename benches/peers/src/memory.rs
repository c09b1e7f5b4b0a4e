//! The memory limit: a coder's loads and stores with no multiplies. Each output is the XOR of
//! all inputs.

use std::arch::x86_64::*;
use std::hint::black_box;

use crate::coders::Run;
use crate::packets::Shape;

/// Bytes of each packet in one step.
const STEP: usize = 256;

macro_rules! xor_loop {
    ($name:ident, $feature:literal, $vector:ty, $zero:ident, $xor:ident, $stream:ident) => {
        /// Packets must have one length, a multiple of `STEP`. To stream, outputs must be aligned.
        #[target_feature(enable = $feature)]
        unsafe fn $name<const INPUTS: usize, const STREAM: bool>(
            inputs: &[&[u8]],
            outputs: &mut [&mut [u8]],
        ) {
            for at in (0..inputs[0].len()).step_by(STEP) {
                let mut sums = [$zero(); STEP / size_of::<$vector>()];
                for input in &inputs[..INPUTS] {
                    for (v, sum) in sums.iter_mut().enumerate() {
                        // SAFETY: the step lies within every packet.
                        let x = unsafe {
                            input
                                .as_ptr()
                                .add(at)
                                .cast::<$vector>()
                                .add(v)
                                .read_unaligned()
                        };
                        *sum = $xor(*sum, x);
                    }
                }
                for output in outputs.iter_mut() {
                    for (v, &sum) in sums.iter().enumerate() {
                        // SAFETY: the step lies within every packet, aligned if it streams.
                        unsafe {
                            let to = output.as_mut_ptr().add(at).cast::<$vector>().add(v);
                            if STREAM {
                                $stream(to, sum)
                            } else {
                                to.write_unaligned(sum)
                            }
                        }
                    }
                }
            }
            if STREAM {
                _mm_sfence();
            }
        }
    };
}

xor_loop!(
    avx512,
    "avx512f",
    __m512i,
    _mm512_setzero_si512,
    _mm512_xor_si512,
    _mm512_stream_si512
);
xor_loop!(
    avx2,
    "avx2",
    __m256i,
    _mm256_setzero_si256,
    _mm256_xor_si256,
    _mm256_stream_si256
);

type Loop = unsafe fn(&[&[u8]], &mut [&mut [u8]]);

fn widest<const INPUTS: usize>(stream: bool) -> Loop {
    match (is_x86_feature_detected!("avx512f"), stream) {
        (true, true) => avx512::<INPUTS, true>,
        (true, false) => avx512::<INPUTS, false>,
        (false, true) => avx2::<INPUTS, true>,
        (false, false) => avx2::<INPUTS, false>,
    }
}

/// The loop with ordinary stores, or with stores past the cache where alignment allows.
pub fn run(shape: Shape, stream: bool) -> Run {
    assert!(shape.packet_bytes.is_multiple_of(STEP));
    let stream = stream && shape.stride().is_multiple_of(64);
    // As in the kernels, a constant count gives each input a load that the prefetcher can follow.
    let xor = match shape.inputs {
        2 => widest::<2>(stream),
        4 => widest::<4>(stream),
        6 => widest::<6>(stream),
        7 => widest::<7>(stream),
        8 => widest::<8>(stream),
        10 => widest::<10>(stream),
        16 => widest::<16>(stream),
        other => unimplemented!("add {other} inputs to the memory loop"),
    };
    Box::new(move |inputs, region, times| {
        let (inputs, mut outputs) = (shape.shared(inputs), shape.packets(region));
        for _ in 0..times {
            // SAFETY: the packets have the shape checked above and start in a page-aligned
            // buffer. `widest` has checked for AVX-512, and `main` for AVX2.
            unsafe { xor(&inputs, black_box(&mut outputs)) };
        }
    })
}
