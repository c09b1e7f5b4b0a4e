//! The `msr` layouts beside clay-codes, on an object of about 10 MB.
//!
//! They are different codes, so each is checked by its own round trip. Both copy the data when they
//! encode and decode, which `lrrc_no_copy` does not. Clay takes the object whole and in lrrc's
//! stripes, and the faster counts.

use std::error::Error;
use std::hint::black_box;
use std::time::Duration;

use clay_codes::ClayCode;
use lrrc_code::{Code, Codec, Kernel, Layout, Transform};

use crate::measure;
use crate::packets::noise;
use crate::versus::Row;

const CODES: [(usize, usize); 4] = [(4, 2), (6, 3), (8, 4), (10, 4)];
const PACKET_BYTES: usize = 4096;
const OBJECT_BYTES: usize = 10_000_000;

/// One code's work on the whole object. A decode has lost the first m nodes, and a repair the first.
trait Jobs {
    fn encode(&mut self);
    /// Hands over the object, piece by piece.
    fn decode(&mut self, deliver: &mut dyn FnMut(&[u8]));
    /// Collects what the helpers send for a repair, and returns what that must give.
    fn gather(&mut self) -> Vec<u8>;
    /// Hands over the node, piece by piece.
    fn repair(&mut self, deliver: &mut dyn FnMut(&[u8]));
}

pub fn measure(kernel: Kernel, budget: Duration) -> Result<Vec<Row>, Box<dyn Error>> {
    let mut rows = Vec::new();
    for (k, m) in CODES {
        eprintln!("timing {k}+{m}");
        let layout: Layout = format!("msr:{k}+{m}").parse()?;
        let stripe = layout.file_packets() * PACKET_BYTES;
        let object = noise(OBJECT_BYTES.next_multiple_of(stripe));
        let names = ["lrrc", "lrrc_no_copy", "clay", "clay"];
        let mut coders: [Box<dyn Jobs>; 4] = [
            Box::new(Lrrc::new(layout, kernel, &object)?),
            Box::new(Lrrc::new(layout, kernel, &object)?.without_copies()),
            Box::new(Clay::new(k, m, &object, object.len())?),
            Box::new(Clay::new(k, m, &object, stripe)?),
        ];
        for (name, coder) in names.iter().zip(&mut coders) {
            if !round_trips(&mut **coder, &object) {
                return Err(format!("{name} loses bytes at {k}+{m}").into());
            }
        }

        let mut time = |job: &str, bytes: usize, call: fn(&mut dyn Jobs)| {
            let run = |n: usize, calls| (0..calls).for_each(|_| call(&mut *coders[n]));
            rows.push(Row {
                layout: format!("{k}+{m}"),
                case: job.into(),
                gbps: measure::race(&names, bytes, 4 * budget, run),
            });
        };
        time("encode", object.len(), |coder| coder.encode());
        time("decode", object.len(), |coder| coder.decode(&mut discard));
        time("repair", object.len() / k, |coder| {
            coder.repair(&mut discard)
        });
    }
    Ok(rows)
}

fn discard(bytes: &[u8]) {
    black_box(bytes);
}

fn round_trips(coder: &mut dyn Jobs, object: &[u8]) -> bool {
    let (mut decoded, mut repaired) = (Vec::new(), Vec::new());
    coder.encode();
    coder.decode(&mut |piece| decoded.extend_from_slice(piece));
    let lost = coder.gather();
    coder.repair(&mut |piece| repaired.extend_from_slice(piece));
    decoded == object && repaired == lost
}

struct Lrrc<'a> {
    codec: Codec,
    copies: bool,
    object: &'a [u8],
    /// For each stripe, the packets of every node.
    stored: Vec<Vec<u8>>,
    helpers: Vec<(usize, Transform)>,
    newcomer: Transform,
    /// For each stripe, the packets that the helpers send.
    sent: Vec<Vec<u8>>,
    /// Room for one stripe.
    piece: Vec<u8>,
}

impl<'a> Lrrc<'a> {
    fn new(layout: Layout, kernel: Kernel, object: &'a [u8]) -> Result<Self, Box<dyn Error>> {
        let code = Code::new(layout);
        let nodes: Vec<_> = layout.nodes().collect();
        let plan = code.plan_repair(nodes[0], &nodes[1..])?;
        let sends = plan.sends().iter().enumerate();
        let helpers = sends.map(|(n, send)| (send.node().index(), plan.helper_step(n, kernel)));
        let piece = vec![0; layout.file_packets() * PACKET_BYTES];
        let stripes = object.len() / piece.len();
        Ok(Self {
            codec: Codec::with_kernel(code, kernel),
            copies: true,
            object,
            stored: vec![vec![0; layout.n() * layout.node_packets() * PACKET_BYTES]; stripes],
            helpers: helpers.collect(),
            newcomer: plan.newcomer_step(kernel),
            sent: vec![vec![0; plan.sends().len() * PACKET_BYTES]; stripes],
            piece,
        })
    }

    /// Puts the data on its nodes once, and from then on writes only what must be computed.
    fn without_copies(mut self) -> Self {
        for (stripe, stored) in self.object.chunks(self.piece.len()).zip(&mut self.stored) {
            stored[..stripe.len()].copy_from_slice(stripe);
        }
        self.copies = false;
        self
    }

    fn node_bytes(&self) -> usize {
        self.newcomer.outputs() * PACKET_BYTES
    }
}

fn packets(bytes: &[u8]) -> Vec<&[u8]> {
    bytes.chunks(PACKET_BYTES).collect()
}

fn packets_mut(bytes: &mut [u8]) -> Vec<&mut [u8]> {
    bytes.chunks_mut(PACKET_BYTES).collect()
}

impl Jobs for Lrrc<'_> {
    fn encode(&mut self) {
        for (stripe, stored) in self.object.chunks(self.piece.len()).zip(&mut self.stored) {
            let encoded = if self.copies {
                self.codec
                    .encode(&packets(stripe), &mut packets_mut(stored))
            } else {
                let parity = &mut packets_mut(&mut stored[stripe.len()..]);
                self.codec.encode_parity(&packets(stripe), parity)
            };
            encoded.expect("the packets fit the code");
        }
    }

    fn decode(&mut self, deliver: &mut dyn FnMut(&[u8])) {
        let (layout, node_bytes) = (self.codec.code().layout(), self.node_bytes());
        let lost = layout.n() - layout.k();
        for stored in &self.stored {
            let nodes = layout.nodes().zip(stored.chunks(node_bytes));
            let mut left = Vec::new();
            for (node, held) in nodes.skip(lost) {
                let packet = |(column, data)| self.codec.packet(node, column, data);
                left.extend(held.chunks(PACKET_BYTES).enumerate().flat_map(packet));
            }
            if self.copies {
                let decoded = self.codec.decode(&left, &mut packets_mut(&mut self.piece));
                decoded.expect("k nodes decode");
                deliver(&self.piece);
            } else {
                let missing = &mut self.piece[..lost * node_bytes];
                let decoded = self.codec.decode_missing(&left, &mut packets_mut(missing));
                decoded.expect("k nodes decode");
                deliver(missing);
                deliver(&stored[lost * node_bytes..layout.k() * node_bytes]);
            }
        }
    }

    fn gather(&mut self) -> Vec<u8> {
        let node_bytes = self.node_bytes();
        for (stored, sent) in self.stored.iter().zip(&mut self.sent) {
            for ((node, step), packet) in self.helpers.iter().zip(packets_mut(sent)) {
                let held = packets(&stored[node * node_bytes..][..node_bytes]);
                let applied = step.apply(&held, &mut [packet]);
                applied.expect("the packets fit the plan");
            }
        }
        let lost = self.stored.iter().flat_map(|stored| &stored[..node_bytes]);
        lost.copied().collect()
    }

    fn repair(&mut self, deliver: &mut dyn FnMut(&[u8])) {
        let node_bytes = self.node_bytes();
        let node = &mut self.piece[..node_bytes];
        for sent in &self.sent {
            let applied = self.newcomer.apply(&packets(sent), &mut packets_mut(node));
            applied.expect("the packets fit the plan");
            deliver(node);
        }
    }
}

struct Clay<'a> {
    code: ClayCode,
    pieces: Vec<&'a [u8]>,
    /// For each piece, the chunk of every node.
    stored: Vec<Vec<Vec<u8>>>,
    /// For each piece, what every node sends, if it helps.
    sent: Vec<Vec<Option<Vec<u8>>>>,
}

impl<'a> Clay<'a> {
    fn new(k: usize, m: usize, object: &'a [u8], piece: usize) -> Result<Self, Box<dyn Error>> {
        let code = ClayCode::new_default(k, m)?;
        let pieces: Vec<_> = object.chunks(piece).collect();
        Ok(Self {
            stored: vec![vec![vec![0; code.chunk_size(piece)]; k + m]; pieces.len()],
            sent: Vec::new(),
            code,
            pieces,
        })
    }
}

impl Jobs for Clay<'_> {
    fn encode(&mut self) {
        for (piece, chunks) in self.pieces.iter().zip(&mut self.stored) {
            let mut chunks: Vec<_> = chunks.iter_mut().map(Vec::as_mut_slice).collect();
            let encoded = self.code.encode_into(piece, &mut chunks);
            encoded.expect("the chunks fit the code");
        }
    }

    fn decode(&mut self, deliver: &mut dyn FnMut(&[u8])) {
        for (piece, chunks) in self.pieces.iter().zip(&self.stored) {
            let mut left: Vec<_> = chunks.iter().map(|chunk| Some(&chunk[..])).collect();
            left[..self.code.m].fill(None);
            deliver(&self.code.decode_rows(&left).expect("k nodes decode")[..piece.len()]);
        }
    }

    fn gather(&mut self) -> Vec<u8> {
        let others: Vec<_> = (1..self.code.n).collect();
        let plan = self.code.minimum_to_repair(0, &others);
        let plan = plan.expect("all other nodes help");
        let sent_of = |chunks: &Vec<Vec<u8>>| {
            let size = chunks[0].len() / self.code.sub_chunk_no;
            let mut sent = vec![None; self.code.n];
            for (node, parts) in &plan {
                let parts = parts
                    .iter()
                    .flat_map(|part| &chunks[*node][part * size..][..size]);
                sent[*node] = Some(parts.copied().collect());
            }
            sent
        };
        self.sent = self.stored.iter().map(sent_of).collect();
        let lost = self.stored.iter().flat_map(|chunks| &chunks[0]);
        lost.copied().collect()
    }

    fn repair(&mut self, deliver: &mut dyn FnMut(&[u8])) {
        for (sent, chunks) in self.sent.iter().zip(&self.stored) {
            let helpers: Vec<_> = sent.iter().map(Option::as_deref).collect();
            let repaired = self.code.repair_rows(0, &helpers, chunks[0].len());
            deliver(&repaired.expect("the helpers fit the plan"));
        }
    }
}
