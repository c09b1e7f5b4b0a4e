//! A codec's calls do not allocate. This test has a process to itself for its allocator.

use lrrc::code::{Code, Codec};

#[test]
fn only_a_new_loss_pattern_allocates() {
    for text in ["exact", "mbr", "rs:10+4", "rs:128+128", "msr:10+5"] {
        let codec = Codec::new(Code::new(text.parse().unwrap()));
        let layout = codec.code().layout();
        let buffers = |count| vec![vec![1; 300]; count];
        let mut stripe = buffers(layout.file_packets());
        let mut stored = buffers(layout.n() * layout.node_packets());
        let mut parity = buffers(codec.parity_packets().len());
        let encoding = allocation_counter::measure(|| {
            codec.encode(&stripe, &mut stored).unwrap();
            codec.encode_parity(&stripe, &mut parity).unwrap();
        });
        assert_eq!(encoding.count_total, 0, "{text}");

        let mut packets = Vec::new();
        for node in layout.nodes().rev().take(layout.k()) {
            for column in 0..layout.node_packets() {
                let data = &stored[node.index() * layout.node_packets() + column];
                packets.push(codec.packet(node, column, data).unwrap());
            }
        }
        let planning = allocation_counter::measure(|| codec.decode(&packets, &mut stripe).unwrap());
        assert!(planning.count_total > 0, "the allocator is not counting");

        let mut missing = buffers(codec.missing_packets(&packets).unwrap().len());
        let decoding = allocation_counter::measure(|| {
            codec.decode(&packets, &mut stripe).unwrap();
            codec.decode_missing(&packets, &mut missing).unwrap();
        });
        assert_eq!(decoding.count_total, 0, "{text}");
    }
}
