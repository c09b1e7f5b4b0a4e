//! Sequences of repairs on one stripe, with any nodes away: each rebuilds the packets that its
//! matrix stands for, and afterwards any k nodes decode.
#![no_main]

use lrrc::code::{Code, Codec, Kernel, Layout, NodeId, Transform};

const LAYOUTS: [&str; 13] = [
    "exact",
    "exact:8,5,3,1",
    "mbr",
    "mbr:5,3,2,1",
    "mbr:4,2,2,1",
    "mbr:7,4,3,2",
    "rs:4+2",
    "rs:1+2",
    "msr:4+2",
    "msr:3+3",
    "msr:3+4",
    "regen:6,4,5,3",
    "regen:7,4,5,2",
];
const MOST_REPAIRS: usize = 24;

type Packet = [u8; 4];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [layout, steps @ ..] = bytes else {
        return;
    };
    let layout: Layout = LAYOUTS[*layout as usize % LAYOUTS.len()].parse().unwrap();
    let packet = |index: u32| (index + 1).wrapping_mul(0x9E37_79B9).to_le_bytes();
    let stripe = Vec::from_iter((0..layout.file_packets() as u32).map(packet));
    let (mut code, kernel) = (Code::new(layout), Kernel::best());
    let mut stored = apply(&code.encoder(kernel), &stripe);
    let share =
        |node: NodeId| node.index() * layout.node_packets()..node.number() * layout.node_packets();

    for &[lost, away, order] in steps.as_chunks().0.iter().take(MOST_REPAIRS) {
        let lost = layout.node(1 + lost as usize % layout.n()).unwrap();
        let at_hand = |node: &NodeId| *node != lost && away >> node.index() & 1 == 0;
        let mut available = Vec::from_iter(layout.nodes().filter(at_hand));
        available.sort_by_key(|node| (node.number() as u8).wrapping_mul(order));
        let Ok(plan) = code.plan_repair(lost, &available) else {
            assert!(available.len() < layout.k(), "k nodes can rebuild any");
            continue;
        };
        let sent = plan.sends().iter().enumerate().map(|(index, send)| {
            assert!(available.contains(&send.node()));
            apply(
                &plan.helper_step(index, kernel),
                &stored[share(send.node())],
            )[0]
        });
        let rebuilt = apply(&plan.newcomer_step(kernel), &Vec::from_iter(sent));
        stored[share(lost)].copy_from_slice(&rebuilt);
        code.record(&plan).unwrap();
        code = Code::from_bytes(&code.to_bytes()).unwrap();
        assert_eq!(stored, apply(&code.encoder(kernel), &stripe));
    }

    let codec = Codec::new(code);
    for set in (0..1u32 << layout.n()).filter(|set| set.count_ones() as usize == layout.k()) {
        let mut packets = Vec::new();
        for node in layout.nodes().filter(|node| set >> node.index() & 1 == 1) {
            let columns = stored[share(node)].iter().enumerate();
            packets.extend(columns.map(|(c, data)| codec.packet(node, c, data).unwrap()));
        }
        let mut decoded = vec![Packet::default(); stripe.len()];
        codec.decode(&packets, &mut decoded).unwrap();
        assert_eq!(decoded, stripe);
    }
});

fn apply(transform: &Transform, inputs: &[Packet]) -> Vec<Packet> {
    let mut outputs = vec![Packet::default(); transform.outputs()];
    let mut targets = Vec::from_iter(outputs.iter_mut().map(|output| &mut output[..]));
    let inputs = Vec::from_iter(inputs.iter().map(|input| &input[..]));
    transform.apply(&inputs, &mut targets).unwrap();
    outputs
}
