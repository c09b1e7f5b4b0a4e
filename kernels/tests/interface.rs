//! Choosing a kernel, and what the safe interface refuses.

use std::panic::{RefUnwindSafe, UnwindSafe};

use lrrc_kernels::{Error, Kernel, PreparedMatrix};

#[test]
fn offers_every_kernel_this_cpu_can_run_fastest_first() {
    let shuffle = cfg!(feature = "shuffle");
    let all = [
        #[cfg(target_arch = "x86_64")]
        (
            "gfni-avx512",
            is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx512bw"),
        ),
        #[cfg(target_arch = "x86_64")]
        (
            "gfni-avx2",
            is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx2"),
        ),
        #[cfg(target_arch = "x86_64")]
        ("avx512", shuffle && is_x86_feature_detected!("avx512bw")),
        #[cfg(target_arch = "x86_64")]
        ("avx2", shuffle && is_x86_feature_detected!("avx2")),
        #[cfg(target_arch = "x86_64")]
        ("ssse3", shuffle && is_x86_feature_detected!("ssse3")),
        ("neon", shuffle && cfg!(target_arch = "aarch64")),
        ("table", true),
    ];
    let expected: Vec<_> = all
        .iter()
        .filter(|(_, runs)| *runs)
        .map(|(name, _)| *name)
        .collect();
    assert_eq!(
        Kernel::available().map(Kernel::name).collect::<Vec<_>>(),
        expected
    );
    assert_eq!(Kernel::best().name(), expected[0]);
    for (name, runs) in all {
        assert_eq!(
            Kernel::by_name(name).ok().map(Kernel::name),
            runs.then_some(name)
        );
    }
}

#[test]
fn an_unknown_name_lists_the_kernels_at_hand() {
    let message = Kernel::by_name("mmx").unwrap_err().to_string();
    assert!(message.contains("\"mmx\""), "{message}");
    assert!(
        Kernel::available().all(|kernel| message.contains(kernel.name())),
        "{message}"
    );
}

#[test]
fn coefficients_must_fill_the_matrix() {
    // The last shape's product wraps round to zero.
    for (outputs, inputs, given) in [(2, 3, 5), (2, 3, 7), (0, 3, 1), (usize::MAX / 2 + 1, 2, 0)] {
        let error = PreparedMatrix::new(Kernel::best(), outputs, inputs, &vec![1; given]);
        assert_eq!(
            error.unwrap_err(),
            Error::CoefficientCount {
                outputs,
                inputs,
                given
            }
        );
    }
}

#[test]
fn an_empty_matrix_costs_nothing_however_long_its_other_side() {
    for (outputs, inputs) in [(0, usize::MAX), (usize::MAX, 0)] {
        let matrix = PreparedMatrix::new(Kernel::best(), outputs, inputs, &[]).unwrap();
        assert_eq!((matrix.outputs(), matrix.inputs()), (outputs, inputs));
    }
}

#[test]
fn mismatched_packets_are_refused_before_anything_is_written() {
    let matrix = PreparedMatrix::new(Kernel::best(), 2, 2, &[1, 2, 3, 4]).unwrap();
    let (x, mut p, mut q) = ([1; 300], [9; 300], [9; 300]);
    let short = Err(Error::PacketLength {
        expected: 300,
        given: 299,
    });

    assert_eq!(
        matrix.apply(&[&x], &mut [&mut p, &mut q]),
        Err(Error::InputCount {
            expected: 2,
            given: 1
        })
    );
    assert_eq!(
        matrix.apply(&[&x, &x], &mut [&mut p]),
        Err(Error::OutputCount {
            expected: 2,
            given: 1
        })
    );
    assert_eq!(matrix.apply(&[&x, &x[1..]], &mut [&mut p, &mut q]), short);
    assert_eq!(matrix.apply(&[&x, &x], &mut [&mut p, &mut q[1..]]), short);
    assert_eq!(Kernel::best().mul_add(2, &x, &mut p[1..]), short);
    assert_eq!((p, q), ([9; 300], [9; 300]));
}

// Callers share these between threads and hold them across `catch_unwind`.
const _: () = {
    const fn shareable<T: Clone + Send + Sync + UnwindSafe + RefUnwindSafe>() {}
    shareable::<(Kernel, PreparedMatrix, Error)>();
};
