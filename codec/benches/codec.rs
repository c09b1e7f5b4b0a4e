//! Encode, decode and repair of one stripe in memory, on one thread.
//!
//!     cargo bench -p lrrc-code --features bench --bench codec
//!
//! Throughput counts source bytes for encode and decode, and rebuilt bytes for repair.

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use lrrc_code::{Code, Codec, Kernel, Layout};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

const PACKET: usize = 64 * 1024;
const LAYOUTS: [&str; 6] = [
    "exact",
    "exact:12,9,5,1",
    "mbr",
    "rs:4+2",
    "rs:10+4",
    "msr:10+4",
];

/// Packets in one allocation that start on cache lines.
struct Packets(Vec<u8>);

impl Packets {
    fn new(count: usize) -> Self {
        Self(vec![0; count * PACKET + 63])
    }

    fn slices(&mut self) -> Vec<&mut [u8]> {
        let start = self.0.as_ptr().addr().wrapping_neg() % 64;
        self.0[start..].chunks_exact_mut(PACKET).collect()
    }
}

fn shared<'a>(packets: &'a [&mut [u8]]) -> Vec<&'a [u8]> {
    packets.iter().map(|packet| &**packet).collect()
}

fn bench_layout(criterion: &mut Criterion, layout: Layout, kernel: Kernel) {
    let codec = Codec::with_kernel(Code::new(layout), kernel);
    let (m, per_node) = (layout.file_packets(), layout.node_packets());
    let nodes: Vec<_> = layout.nodes().collect();
    let plan = codec.code().plan_repair(nodes[layout.n() - 1], &nodes);
    let plan = plan.unwrap();
    let sends = plan.sends().len();
    let mut memory = [m, layout.n() * per_node, m, sends, per_node].map(Packets::new);
    let [mut stripe, mut stored, mut decoded, mut sent, mut rebuilt] =
        memory.each_mut().map(Packets::slices);
    let mut random = ChaCha8Rng::seed_from_u64(1);
    stripe
        .iter_mut()
        .for_each(|packet| random.fill_bytes(packet));
    codec.encode(&stripe, &mut stored).unwrap();

    let mut group = criterion.benchmark_group(layout.to_string());
    group.throughput(Throughput::BytesDecimal((m * PACKET) as u64));
    group.bench_function("encode", |b| {
        b.iter(|| codec.encode(&stripe, &mut stored).unwrap())
    });
    let mut memory = Packets::new(codec.parity_packets().len());
    let mut parity = memory.slices();
    group.bench_function("encode_parity", |b| {
        b.iter(|| codec.encode_parity(&stripe, &mut parity).unwrap())
    });

    // The last k nodes hold the fewest source packets, so they take the most arithmetic.
    let stored = shared(&stored);
    let held: Vec<_> = stored.chunks(per_node).collect();
    let mut packets = Vec::new();
    for node in layout.nodes().rev().take(layout.k()) {
        let packet = |(column, &data)| codec.packet(node, column, data).unwrap();
        packets.extend(held[node.index()].iter().enumerate().map(packet));
    }
    codec.decode(&packets, &mut decoded).unwrap();
    assert!(decoded == stripe);
    group.bench_function("decode", |b| {
        b.iter(|| codec.decode(&packets, &mut decoded).unwrap())
    });

    let helpers: Vec<_> = (0..sends)
        .map(|index| plan.helper_step(index, kernel))
        .collect();
    let newcomer = plan.newcomer_step(kernel);
    group.throughput(Throughput::BytesDecimal((per_node * PACKET) as u64));
    group.bench_function("repair", |b| {
        b.iter(|| {
            for ((step, send), packet) in helpers.iter().zip(plan.sends()).zip(&mut sent) {
                step.apply(held[send.node().index()], &mut [packet])
                    .unwrap();
            }
            newcomer.apply(&shared(&sent), &mut rebuilt).unwrap();
        })
    });
    group.finish();
}

fn codec(criterion: &mut Criterion) {
    let kernel = Kernel::from_env().unwrap_or_else(|error| panic!("{error}"));
    println!("kernel {kernel}, packets of {PACKET} bytes");
    for text in LAYOUTS {
        bench_layout(criterion, text.parse().unwrap(), kernel);
    }
}

criterion_group!(benches, codec);
criterion_main!(benches);
