//! Every kernel this CPU has, on the shapes that a store uses. Throughput counts source bytes.

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use lrrc_kernels::{Kernel, PreparedMatrix};

/// A store's packet: 64 KiB less its checksum.
const PACKET: usize = 65_528;
const SLOT: usize = 64 << 10;

/// Lends `count` packets that each start on a cache line.
fn with_packets(count: usize, lend: impl FnOnce(&mut [&mut [u8]])) {
    let mut bytes: Vec<u8> = (0..count * SLOT + 64).map(|n| (n % 251) as u8).collect();
    let start = bytes.as_ptr().align_offset(64);
    let slots = bytes[start..].chunks_exact_mut(SLOT);
    lend(&mut slots.map(|slot| &mut slot[..PACKET]).collect::<Vec<_>>());
}

fn apply(criterion: &mut Criterion) {
    for (inputs, outputs) in [(2, 1), (4, 2), (4, 8), (7, 11), (10, 4), (16, 16)] {
        let mut group = criterion.benchmark_group(format!("{inputs}-to-{outputs}"));
        group.throughput(Throughput::BytesDecimal((inputs * PACKET) as u64));
        let dense: Vec<u8> = (2..=255).cycle().take(inputs * outputs).collect();
        with_packets(inputs + outputs, |packets| {
            let (sources, targets) = packets.split_at_mut(inputs);
            let sources: Vec<&[u8]> = sources.iter().map(|packet| &**packet).collect();
            for kernel in Kernel::available() {
                let matrix = PreparedMatrix::new(kernel, outputs, inputs, &dense).unwrap();
                group.bench_function(kernel.name(), |bencher| {
                    bencher.iter(|| matrix.apply(&sources, black_box(targets)).unwrap());
                });
            }
        });
    }
}

fn mul_add(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("mul-add");
    group.throughput(Throughput::BytesDecimal(PACKET as u64));
    with_packets(2, |packets| {
        let [source, target] = packets else {
            unreachable!()
        };
        for kernel in Kernel::available() {
            group.bench_function(kernel.name(), |bencher| {
                bencher.iter(|| kernel.mul_add(0x53, source, black_box(target)).unwrap());
            });
        }
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(1))
        .sample_size(20);
    targets = apply, mul_add
}
criterion_main!(benches);
