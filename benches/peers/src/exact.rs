//! The parity of `exact`, beside the dense matrix that it stands for.

use std::error::Error;
use std::hint::black_box;
use std::time::Duration;

use lrrc_code::{Code, Codec, Kernel};

use crate::coders::{self, Coder, Run};
use crate::packets::Shape;
use crate::versus::Row;
use crate::{measure, report};

const LAYOUTS: [&str; 2] = ["exact", "exact:12,9,5,1"];
const PACKET_BYTES: [usize; 2] = [4 << 10, 64 << 10];

pub fn measure(kernel: Kernel, budget: Duration) -> Result<Vec<Row>, Box<dyn Error>> {
    let mut rows = Vec::new();
    for layout in LAYOUTS {
        for packet_bytes in PACKET_BYTES {
            let codec = Codec::with_kernel(Code::new(layout.parse()?), kernel);
            let matrix = parity_rows(&codec);
            let shape = Shape {
                inputs: codec.code().layout().file_packets(),
                outputs: codec.parity_packets().len(),
                packet_bytes,
                padding: 0,
            };
            let runs = [
                ("lrrc", lrrc(shape, codec)),
                ("dense", coders::lrrc(shape, &matrix, kernel)?),
            ];
            let coders = runs.map(|(name, run)| Coder {
                name,
                matrix: Some(matrix.clone()),
                run,
            });
            rows.push(Row {
                layout: layout.into(),
                case: report::size(packet_bytes),
                gbps: measure::gbps(shape, coders.into(), kernel, budget)?,
            });
        }
    }
    Ok(rows)
}

fn parity_rows(codec: &Codec) -> Vec<u8> {
    let code = codec.code();
    let nodes = code.layout().nodes();
    let stored: Vec<_> = nodes.flat_map(|node| code.matrix(node).columns()).collect();
    let parity = codec.parity_packets().into_iter();
    parity.flat_map(|index| stored[index]).copied().collect()
}

fn lrrc(shape: Shape, codec: Codec) -> Run {
    Box::new(move |inputs, region, times| {
        let (inputs, mut outputs) = (shape.shared(inputs), shape.packets(region));
        for _ in 0..times {
            let encoded = codec.encode_parity(&inputs, black_box(&mut outputs));
            encoded.expect("the packets fit the code");
        }
    })
}
