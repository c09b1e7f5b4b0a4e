//! The plainest AVX2 loop for a dense matrix, which lrrc's kernel must not fall behind.

use std::arch::x86_64::*;
use std::array;
use std::hint::black_box;

use reed_solomon_erasure::galois_8;

use crate::coders::Run;
use crate::packets::Shape;

/// Bytes of each packet in one step.
const STEP: usize = 64;
const MAX_ROWS: usize = 4;

/// A coefficient's products with each low nibble, and with each high one.
type Tables = [[u8; 16]; 2];

pub fn run(shape: Shape, matrix: &[u8]) -> Run {
    assert!(shape.packet_bytes.is_multiple_of(STEP));
    let tables = |c| [0, 4].map(|shift| array::from_fn(|x| galois_8::mul(c, (x as u8) << shift)));
    let by_input = |rows: &[u8]| -> Vec<Tables> {
        let column = |input| rows.iter().skip(input).step_by(shape.inputs).copied();
        (0..shape.inputs).flat_map(column).map(tables).collect()
    };
    let bands = Vec::from_iter(matrix.chunks(MAX_ROWS * shape.inputs).map(by_input));
    Box::new(move |inputs, region, times| {
        let (inputs, mut outputs) = (shape.shared(inputs), shape.packets(region));
        for _ in 0..times {
            for (tables, outputs) in bands.iter().zip(outputs.chunks_mut(MAX_ROWS)) {
                let band = [band::<1>, band::<2>, band::<3>, band::<4>][outputs.len() - 1];
                // SAFETY: the packets have the length checked above, and `main` has checked for AVX2.
                unsafe { band(tables, &inputs, black_box(outputs)) };
            }
        }
    })
}

/// There must be `ROWS` outputs, and all packets must have one length, a multiple of `STEP`.
#[target_feature(enable = "avx2")]
unsafe fn band<const ROWS: usize>(tables: &[Tables], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let mask = _mm256_set1_epi8(0x0f);
    for at in (0..inputs[0].len()).step_by(STEP) {
        let mut sums = [[_mm256_setzero_si256(); 2]; ROWS];
        for (input, column) in inputs.iter().zip(tables.as_chunks::<ROWS>().0) {
            // SAFETY: the step lies within every packet.
            let x: [__m256i; 2] =
                unsafe { input.as_ptr().add(at).cast::<[_; 2]>().read_unaligned() };
            let low = x.map(|x| _mm256_and_si256(x, mask));
            let high = x.map(|x| _mm256_and_si256(_mm256_srli_epi64::<4>(x), mask));
            for (sums, tables) in sums.iter_mut().zip(column) {
                // SAFETY: each table has 16 bytes.
                let [of_low, of_high] = tables.each_ref().map(|table| unsafe {
                    _mm256_broadcastsi128_si256(_mm_loadu_si128(table.as_ptr().cast()))
                });
                for v in 0..2 {
                    let low = _mm256_shuffle_epi8(of_low, low[v]);
                    let high = _mm256_shuffle_epi8(of_high, high[v]);
                    sums[v] = _mm256_xor_si256(sums[v], _mm256_xor_si256(low, high));
                }
            }
        }
        for (output, sums) in outputs.iter_mut().zip(sums) {
            // SAFETY: the step lies within every packet.
            unsafe {
                output
                    .as_mut_ptr()
                    .add(at)
                    .cast::<[_; 2]>()
                    .write_unaligned(sums)
            };
        }
    }
}
