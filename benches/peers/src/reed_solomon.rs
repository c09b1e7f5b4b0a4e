//! Reed-Solomon through each library's public codec. All write the same bytes, and only those that
//! are missing. Loss patterns are planned untimed.

use std::error::Error;
use std::hint::black_box;
use std::time::Duration;

use lrrc_code::{Code, Codec, Kernel};
use reed_solomon_erasure::galois_8;
use rusty_erasure::compat::reed_solomon_erasure_matrix;

use crate::coders::{self, Coder, Run};
use crate::packets::{Dice, Shape};
use crate::versus::Row;
use crate::{measure, memory, report};

#[rustfmt::skip]
const CODES: [(usize, usize); 11] = [
    (4, 2), (6, 3), (8, 4), (10, 4), (17, 3), (16, 4), (18, 6), (7, 13), (10, 10), (16, 16), (32, 32),
];
const PACKET_BYTES: [usize; 4] = [1000, 10_048, 64 << 10, 1_000_000];

#[derive(Clone, Copy, PartialEq)]
pub enum Job {
    Encode,
    /// Decode with the first m nodes lost.
    First,
    /// Decode with m nodes lost, evenly spread from the first on.
    Scattered,
    /// Decode with m nodes lost, drawn anew for each cell. At least one of them holds data.
    Random,
    /// Decode with the middle data node lost, from the other data and the first parity.
    One,
}

impl Job {
    /// The m nodes that are not read, in order.
    fn unread(self, k: usize, m: usize, seed: usize) -> Vec<usize> {
        let n = k + m;
        match self {
            Self::Encode => (k..n).collect(),
            Self::First => (0..m).collect(),
            Self::Scattered => (0..m).map(|index| index * n / m).collect(),
            Self::Random => draw_losses(k, m, seed),
            Self::One => [k / 2].into_iter().chain(k + 1..n).collect(),
        }
    }
}

/// Any m of the nodes but the parity alone, in order. A seed always gives the same ones.
fn draw_losses(k: usize, m: usize, seed: usize) -> Vec<usize> {
    let mut dice = Dice(seed as u64);
    loop {
        let mut nodes = Vec::from_iter(0..k + m);
        nodes.sort_by_cached_key(|_| dice.roll());
        nodes.truncate(m);
        nodes.sort_unstable();
        if nodes[0] < k {
            return nodes;
        }
    }
}

/// One cell: a code, the nodes that are read, and those that are made from them.
struct Case {
    k: usize,
    m: usize,
    job: Job,
    present: Vec<bool>,
    made: Vec<usize>,
    shape: Shape,
}

pub fn measure(job: Job, kernel: Kernel, budget: Duration) -> Result<Vec<Row>, Box<dyn Error>> {
    let mut rows = Vec::new();
    for (k, m) in CODES {
        eprintln!("timing {k}+{m}");
        for packet_bytes in PACKET_BYTES {
            let case = Case::new(k, m, job, packet_bytes);
            rows.push(Row {
                layout: format!("{k}+{m}"),
                case: report::size(packet_bytes),
                gbps: measure::gbps(case.shape, case.coders(kernel)?, kernel, budget)?,
            });
        }
    }
    Ok(rows)
}

impl Case {
    fn new(k: usize, m: usize, job: Job, packet_bytes: usize) -> Self {
        let mut made = job.unread(k, m, k * packet_bytes + m);
        let present = (0..k + m).map(|node| !made.contains(&node)).collect();
        made.retain(|&node| job == Job::Encode || node < k);
        let shape = Shape {
            inputs: k,
            outputs: made.len(),
            packet_bytes,
            padding: packet_bytes.next_multiple_of(64) - packet_bytes,
        };
        Self {
            k,
            m,
            job,
            present,
            made,
            shape,
        }
    }

    fn coders(&self, kernel: Kernel) -> Result<Vec<Coder>, Box<dyn Error>> {
        let matrix = self.matrix()?;
        let mut runs = vec![
            ("lrrc", self.lrrc(kernel)?),
            ("tape", self.tape()?),
            ("rusty_erasure", self.rusty_erasure()?),
            ("isal", coders::isal_best(self.shape, &matrix)),
        ];
        if self.job == Job::Encode && kernel.name() != "avx2" {
            runs.push(("lrrc_avx2", self.lrrc(Kernel::by_name("avx2")?)?));
            runs.push(("isal_avx2", coders::isal_avx2(self.shape, &matrix)));
        }
        let applying = |(name, run)| Coder {
            name,
            matrix: Some(matrix.clone()),
            run,
        };
        let mut coders: Vec<_> = runs.into_iter().map(applying).collect();
        if self.job == Job::Encode && self.shape.packet_bytes == 64 << 10 && self.k <= 10 {
            coders.push(Coder {
                name: "memory",
                matrix: None,
                run: memory::run(self.shape, false),
            });
        }
        Ok(coders)
    }

    /// What everybody must compute, as reed-solomon-erasure rebuilds it from unit vectors.
    fn matrix(&self) -> Result<Vec<u8>, Box<dyn Error>> {
        let mut units = (0..self.k).map(|i| Vec::from_iter((0..self.k).map(|j| u8::from(i == j))));
        let shard = |&present: &bool| if present { units.next() } else { None };
        let mut shards: Vec<_> = self.present.iter().map(shard).collect();
        galois_8::ReedSolomon::new(self.k, self.m)?.reconstruct(&mut shards)?;
        let rows = self.made.iter().flat_map(|&node| &shards[node]);
        Ok(rows.flatten().copied().collect())
    }

    fn lrrc(&self, kernel: Kernel) -> Result<Run, Box<dyn Error>> {
        let code = Code::new(format!("rs:{}+{}", self.k, self.m).parse()?);
        let nodes = code.layout().nodes();
        let nodes: Vec<_> = nodes.filter(|node| self.present[node.index()]).collect();
        let codec = Codec::with_kernel(code, kernel);
        let packets = nodes.iter().map(|&node| codec.packet(node, 0, &[]));
        let decoder = codec.decoder(&packets.collect::<Result<Vec<_>, _>>()?)?;
        let Self { job, shape, .. } = *self;
        Ok(Box::new(move |inputs, region, times| {
            let (inputs, mut outputs) = (shape.shared(inputs), shape.packets(region));
            for _ in 0..times {
                let outputs = black_box(&mut outputs);
                match job {
                    Job::Encode => codec.encode_parity(&inputs, outputs),
                    _ => decoder.decode_missing(&inputs, outputs),
                }
                .expect("the packets fit the code");
            }
        }))
    }

    fn tape(&self) -> Result<Run, Box<dyn Error>> {
        let coder = tape_reed_solomon::ReedSolomon::new(self.k, self.m)?;
        let shape = self.shape;
        if self.job == Job::Encode {
            return Ok(Box::new(move |inputs, region, times| {
                let (inputs, mut outputs) = (shape.shared(inputs), shape.packets(region));
                for _ in 0..times {
                    let encoded = coder.encode_sep(&inputs, black_box(&mut outputs));
                    encoded.expect("the packets fit the code");
                }
            }));
        }
        let (decoder, present) = (coder.prepare_decode(&self.present)?, self.present.clone());
        // It wants a buffer for each lost parity node too, and leaves those alone.
        let mut unused = vec![vec![0; shape.packet_bytes]; self.m - self.made.len()];
        Ok(Box::new(move |inputs, region, times| {
            let mut inputs = shape.packets(inputs).into_iter();
            let unused = unused.iter_mut().map(Vec::as_mut_slice);
            let mut lost = shape.packets(region).into_iter().chain(unused);
            let shard = |&present: &bool| {
                let buffer = if present { inputs.next() } else { lost.next() };
                (buffer.expect("each node has a buffer"), present)
            };
            let mut shards: Vec<_> = present.iter().map(shard).collect();
            for _ in 0..times {
                let decoded = decoder.reconstruct_data(black_box(&mut shards));
                decoded.expect("the packets fit the plan");
            }
        }))
    }

    fn rusty_erasure(&self) -> Result<Run, Box<dyn Error>> {
        let coder = rusty_erasure::coder(reed_solomon_erasure_matrix(self.k, self.m)?)?;
        let plan = coder.decode_plan(&self.present, &self.made)?;
        let (job, shape, present) = (self.job, self.shape, self.present.clone());
        Ok(Box::new(move |inputs, region, times| {
            let (inputs, mut outputs) = (shape.shared(inputs), shape.packets(region));
            let mut next = inputs.iter().copied();
            let shard = |&present: &bool| if present { next.next() } else { None };
            let shards: Vec<_> = present.iter().map(shard).collect();
            for _ in 0..times {
                let outputs = black_box(&mut outputs);
                let fits = match job {
                    Job::Encode => coder.encode(&inputs, outputs).is_ok(),
                    _ => coder.recover_with(&plan, &shards, outputs).is_ok(),
                };
                assert!(fits, "the packets fit the code");
            }
        }))
    }
}
