//! Each kernel, called by name, against the shift-and-XOR reference.
//!
//! Rust's own harness cannot skip a test at run time. This one reports what the CPU or the build
//! lacks as `ignored`, so that it never counts as passed.

mod common;

use std::process::ExitCode;

use common::{Noise, Packet, Padded, combine, multiply};
use libtest_mimic::{Arguments, Completion, Trial};
use lrrc_kernels::{Kernel, PreparedMatrix};

/// Every kernel of any CPU.
const KERNELS: [&str; 7] = [
    "gfni-avx512",
    "gfni-avx2",
    "avx512",
    "avx2",
    "ssse3",
    "neon",
    "table",
];

/// Inputs and outputs that reach each way to tile a matrix: one unrolled tile, one with a loop
/// over rows, several stacked, and several side by side that add up.
const SHAPES: [(usize, usize); 7] = [(1, 1), (2, 1), (4, 2), (3, 5), (4, 8), (7, 11), (17, 2)];

/// A packet length at which kernels prefetch and may stream: 13 MiB in all, in whole pages.
fn large((inputs, outputs): (usize, usize)) -> usize {
    ((13 << 20) / (inputs + outputs)).next_multiple_of(4096)
}

/// Applies a random matrix to random packets of `len` bytes, the nth of which `place(n)` makes.
fn check_apply<P: Packet>(
    kernel: Kernel,
    (inputs, outputs): (usize, usize),
    len: usize,
    place: impl FnMut(usize) -> P,
) {
    let mut noise = Noise((len << 20 | inputs << 10 | outputs) as u64);
    let coefficients = noise.bytes(inputs * outputs);
    let mut packets: Vec<P> = (0..inputs + outputs).map(place).collect();
    // The outputs start as noise too, which must not show through.
    packets
        .iter_mut()
        .for_each(|packet| packet.bytes().copy_from_slice(&noise.bytes(len)));

    let (sources, targets) = packets.split_at_mut(inputs);
    let sources: Vec<&[u8]> = sources.iter_mut().map(|packet| &*packet.bytes()).collect();
    let mut targets: Vec<&mut [u8]> = targets.iter_mut().map(P::bytes).collect();
    let matrix = PreparedMatrix::new(kernel, outputs, inputs, &coefficients).unwrap();
    matrix.apply(&sources, &mut targets).unwrap();

    let case = format!("{kernel}, {inputs} to {outputs}, {len} bytes");
    for (row, target) in targets.iter().enumerate() {
        let expected = combine(&coefficients[row * inputs..][..inputs], &sources, len);
        assert!(
            **target == expected,
            "{case}: output {row} at {:p} is wrong",
            target.as_ptr()
        );
    }
    assert!(
        packets.iter().all(P::surroundings_intact),
        "{case}: wrote out of bounds"
    );
}

fn check_mul_add(kernel: Kernel, mut source: impl Packet, mut target: impl Packet) {
    let len = source.bytes().len();
    let mut noise = Noise(len as u64);
    source.bytes().copy_from_slice(&noise.bytes(len));
    target.bytes().copy_from_slice(&noise.bytes(len));
    let expected = combine(&[0xb7, 1], &[source.bytes(), target.bytes()], len);
    kernel
        .mul_add(0xb7, source.bytes(), target.bytes())
        .unwrap();
    assert!(
        target.bytes() == expected,
        "{kernel}, {len} bytes: wrong sum"
    );
    assert!(
        target.surroundings_intact(),
        "{kernel}, {len} bytes: wrote out of bounds"
    );
}

fn multiplies_every_byte_by_every_coefficient(kernel: Kernel) {
    let source: Vec<u8> = (0..=255).collect();
    for coefficient in 0..=255 {
        let expected: Vec<u8> = source.iter().map(|&x| multiply(coefficient, x)).collect();
        let (mut added, mut applied) = ([0; 256], [0xff; 256]);
        kernel.mul_add(coefficient, &source, &mut added).unwrap();
        let matrix = PreparedMatrix::new(kernel, 1, 1, &[coefficient]).unwrap();
        matrix.apply(&[&source], &mut [&mut applied]).unwrap();
        assert_eq!(added[..], expected, "mul_add by {coefficient}");
        assert_eq!(applied[..], expected, "apply of {coefficient}");
    }
}

fn applies_every_shape_to_17_by_17(kernel: Kernel) {
    for inputs in 0..=17 {
        for outputs in 0..=17 {
            for len in [1, 77, 256, 901] {
                check_apply(kernel, (inputs, outputs), len, |n| {
                    Padded::new(len, n * 13 % 64)
                });
            }
        }
    }
}

fn applies_huge_matrices(kernel: Kernel) {
    for shape in [(256, 256), (300, 1), (1, 300), (33, 47)] {
        check_apply(kernel, shape, 1400, |_| Padded::new(1400, 8));
    }
}

fn takes_every_short_length_and_those_around_a_block(kernel: Kernel) {
    let around = [512, 1024, 4096, 8192, 16_384]
        .into_iter()
        .flat_map(|n| [n - 8, n - 1, n, n + 1, n + 129]);
    for len in (0..=330).chain(around).chain([65_528]) {
        for offset in [0, 1] {
            for shape in SHAPES {
                check_apply(kernel, shape, len, |_| Padded::new(len, offset));
            }
            check_mul_add(kernel, Padded::new(len, 0), Padded::new(len, offset));
        }
    }
}

fn takes_any_alignment(kernel: Kernel) {
    for offset in 0..64 {
        for len in [256, 319, 320, 1000] {
            for shape in SHAPES {
                check_apply(kernel, shape, len, |n| {
                    Padded::new(len, (offset + 7 * n) % 64)
                });
            }
            check_mul_add(
                kernel,
                Padded::new(len, offset),
                Padded::new(len, 63 - offset),
            );
        }
    }
}

fn takes_large_packets_aligned_alike_or_not(kernel: Kernel) {
    for shape in [(2, 2), (3, 5), (5, 5), (17, 2)] {
        let len = large(shape) + 77;
        check_apply(kernel, shape, len, |_| Padded::new(len, 17));
    }
    // A streaming store to an unaligned output would fault.
    let len = large((2, 2));
    check_apply(kernel, (2, 2), len, |n| Padded::new(len, 8 * n));
}

#[cfg(unix)]
fn stays_between_guard_pages(kernel: Kernel) {
    use common::guarded::{Edge, Guarded};

    for edge in [Edge::Start, Edge::End] {
        for len in [
            0, 1, 15, 16, 17, 31, 33, 63, 64, 65, 127, 128, 129, 255, 256, 257, 4088, 4096, 4097,
        ] {
            for shape in SHAPES {
                check_apply(kernel, shape, len, |_| Guarded::new(len, edge));
            }
            check_mul_add(kernel, Guarded::new(len, edge), Guarded::new(len, edge));
        }
        let len = large((2, 5)) + 3;
        check_apply(kernel, (2, 5), len, |_| Guarded::new(len, edge));
    }
}

#[cfg(target_arch = "x86_64")]
fn folding_keeps_the_crc_at_any_length_and_alignment() -> Completion {
    fn bit_by_bit(bytes: &[u8]) -> u64 {
        let add_bit = |crc: u64, _| (crc >> 1) ^ (0x9A6C_9329_AC4B_C9B5 * (crc & 1));
        let add_byte = |crc, &byte| (0..8).fold(crc ^ u64::from(byte), add_bit);
        !bytes.iter().fold(!0, add_byte)
    }
    assert_eq!(bit_by_bit(b"123456789"), 0xAE8B_1486_0A79_9888);

    let bytes = Noise(1).bytes(70_000);
    if lrrc_kernels::fold_crc64(&bytes).is_none() {
        return Completion::ignored_with("this CPU leaves checksums to crc-fast");
    }
    for length in (0..1200).chain([4088, 65_536]) {
        let bytes = &bytes[length % 37..][..length];
        match lrrc_kernels::fold_crc64(bytes) {
            Some(folded) => assert_eq!(bit_by_bit(&folded), bit_by_bit(bytes), "{length} bytes"),
            None => assert!(length < 512, "{length} bytes are not folded"),
        }
    }
    Completion::Completed
}

fn every_available_kernel_has_tests() -> Completion {
    for kernel in Kernel::available() {
        assert!(KERNELS.contains(&kernel.name()), "{kernel} is untested");
    }
    Completion::Completed
}

/// A trial of `test` for each of the [`KERNELS`].
fn on_each_kernel(name: &str, test: fn(Kernel)) -> [Trial; KERNELS.len()] {
    KERNELS.map(|kernel| {
        let name = format!("{}::{name}", kernel.replace('-', "_"));
        Trial::ignorable_test(name, move || {
            let Ok(kernel) = Kernel::by_name(kernel) else {
                return Ok(Completion::ignored_with("this CPU or build lacks it"));
            };
            test(kernel);
            Ok(Completion::Completed)
        })
    })
}

fn main() -> ExitCode {
    let mut trials = Vec::new();
    macro_rules! add {
        ($test:ident) => {
            trials.push(Trial::ignorable_test(stringify!($test), || Ok($test())))
        };
        ($test:ident on each kernel) => {
            trials.extend(on_each_kernel(stringify!($test), $test))
        };
    }
    add!(every_available_kernel_has_tests);
    add!(multiplies_every_byte_by_every_coefficient on each kernel);
    add!(applies_every_shape_to_17_by_17 on each kernel);
    add!(applies_huge_matrices on each kernel);
    add!(takes_every_short_length_and_those_around_a_block on each kernel);
    add!(takes_any_alignment on each kernel);
    add!(takes_large_packets_aligned_alike_or_not on each kernel);
    #[cfg(unix)]
    add!(stays_between_guard_pages on each kernel);
    #[cfg(target_arch = "x86_64")]
    add!(folding_keeps_the_crc_at_any_length_and_alignment);
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
