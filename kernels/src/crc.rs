//! CRC-64/NVME with 256-bit carry-less products.
//!
//! `crc-fast` has loops for 128 and 512 bits. On a CPU between the two, such as Zen 3, its narrow
//! one takes more time than the coding does.

use std::arch::x86_64::*;

/// The bytes of one step: four vectors, whose products do not wait for each other.
const BLOCK: usize = 128;

/// Sixteen bytes with the same CRC-64/NVME as `bytes`. `None` where `crc-fast` is no slower.
#[inline]
pub fn fold_crc64(bytes: &[u8]) -> Option<[u8; 16]> {
    let is_faster = bytes.len() >= 4 * BLOCK && !is_x86_feature_detected!("avx512vl");
    let is_supported = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("vpclmulqdq");
    // SAFETY: the CPU has both of the features that `fold` is compiled for.
    (is_faster && is_supported).then(|| unsafe { fold(bytes) })
}

/// Folds `bytes`, which must be at least a block long, into sixteen with the same CRC.
#[target_feature(enable = "avx2,vpclmulqdq")]
fn fold(bytes: &[u8]) -> [u8; 16] {
    // Once the CRC's initial ones are added to the first bytes, zeros before those change nothing.
    let (first, rest) = bytes.split_at(BLOCK + bytes.len() % BLOCK);
    let mut start = [[0; BLOCK]; 2];
    let copy = &mut start.as_flattened_mut()[2 * BLOCK - first.len()..];
    copy.copy_from_slice(first);
    add_initial_ones(copy);

    let add_block = |sums: [__m256i; 4], block: &[u8; BLOCK]| {
        let next = vectors(block);
        [0, 1, 2, 3].map(|i| advance::<BLOCK>(sums[i], next[i]))
    };
    let mut sums = add_block(vectors(&start[0]), &start[1]);
    for block in rest.as_chunks().0 {
        sums = add_block(sums, block);
    }
    let [a, b, c, d] = sums;
    let sum = advance::<32>(advance::<64>(a, c), advance::<64>(b, d));
    let sum = advance::<16>(sum, _mm256_permute2x128_si256::<1>(sum, sum));
    let words = [
        _mm256_extract_epi64::<0>(sum),
        _mm256_extract_epi64::<1>(sum),
    ];
    let mut folded = [0; 16];
    folded.copy_from_slice(words.map(i64::to_le_bytes).as_flattened());
    // The caller's CRC adds them again.
    add_initial_ones(&mut folded);
    folded
}

fn add_initial_ones(bytes: &mut [u8]) {
    bytes[..8].iter_mut().for_each(|byte| *byte = !*byte);
}

fn vectors(block: &[u8; BLOCK]) -> [__m256i; 4] {
    // SAFETY: the two types have one size, and any bits are valid in a vector.
    unsafe { std::mem::transmute(*block) }
}

/// Moves each half of `earlier` on by `BYTES`, and adds it to the same half of `later`.
#[inline]
#[target_feature(enable = "avx2,vpclmulqdq")]
fn advance<const BYTES: usize>(earlier: __m256i, later: __m256i) -> __m256i {
    // The bits are in reverse order, which makes each product come out times x.
    let [first, second] = const { [x_to_the(8 * BYTES + 63), x_to_the(8 * BYTES - 1)] };
    let factors = _mm256_setr_epi64x(first, second, first, second);
    let moved = _mm256_xor_si256(
        _mm256_clmulepi64_epi128::<0x00>(earlier, factors),
        _mm256_clmulepi64_epi128::<0x11>(earlier, factors),
    );
    _mm256_xor_si256(moved, later)
}

/// x to the power of `exponent`, modulo the CRC's polynomial. The top bit is the coefficient of x^0.
const fn x_to_the(mut exponent: usize) -> i64 {
    let mut power: u64 = 1 << 63;
    while exponent > 0 {
        power = (power >> 1) ^ (POLYNOMIAL * (power & 1));
        exponent -= 1;
    }
    power as i64
}

const POLYNOMIAL: u64 = 0x9A6C_9329_AC4B_C9B5;
