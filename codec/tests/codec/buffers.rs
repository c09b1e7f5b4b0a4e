//! `Codec` and `Transform` on the caller's buffers.

use lrrc_code::Layout;
use lrrc_code::{Code, CodeError, Codec, Kernel, Packet};

use crate::reference;
use crate::support::*;

fn encode(codec: &Codec, stripe: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let layout = codec.code().layout();
    let mut stored = vec![vec![0xEE; stripe[0].len()]; layout.n() * layout.node_packets()];
    codec.encode(stripe, &mut stored).unwrap();
    stored
}

#[test]
fn encoding_equals_the_reference_and_any_k_nodes_decode_on_every_kernel() {
    let mut random = Random::new(19);
    for layout in [
        Layout::suggestions(),
        vec![layout("exact:16,13,7,1"), layout("rs:200+56")],
    ]
    .concat()
    {
        let code = aged(Code::new(layout), 3, &mut random);
        for length in [0, 1, 1031] {
            let stripe = random.packets(layout.file_packets(), length);
            let of = |node| reference::stored(code.matrix(node), &stripe);
            let expected: Vec<_> = layout.nodes().flat_map(of).collect();
            for kernel in Kernel::available() {
                let codec = Codec::with_kernel(code.clone(), kernel);
                assert_eq!(encode(&codec, &stripe), expected, "{layout} {kernel}");

                let mut packets = Vec::new();
                for node in random.shuffled(layout.nodes()).into_iter().take(layout.k()) {
                    for column in 0..layout.node_packets() {
                        let data = &expected[node.index() * layout.node_packets() + column];
                        packets.push(codec.packet(node, column, data).unwrap());
                    }
                }
                let mut decoded = random.packets(layout.file_packets(), length);
                codec
                    .decode(&random.shuffled(packets), &mut decoded)
                    .unwrap();
                assert_eq!(decoded, stripe, "{layout} {kernel}");
            }
        }
    }
}

#[test]
fn parity_and_missing_packets_are_what_encode_and_decode_do_not_copy() {
    let mut random = Random::new(23);
    for text in [
        "exact",
        "mbr",
        "rs:10+4",
        "rs:7+13",
        "msr:6+3",
        "regen:6,4,5,3",
    ] {
        let code = aged(code(text), 1, &mut random);
        let (layout, codec) = (code.layout(), Codec::new(code.clone()));
        let stripe = random.packets(layout.file_packets(), 200);
        let of = |node| reference::stored(code.matrix(node), &stripe);
        let stored: Vec<_> = layout.nodes().flat_map(of).collect();

        let listed = codec.parity_packets();
        let no_copy = |&index: &usize| !stripe.contains(&stored[index]);
        assert_eq!(listed, Vec::from_iter((0..stored.len()).filter(no_copy)));
        let mut parity = random.packets(listed.len(), 200);
        codec.encode_parity(&stripe, &mut parity).unwrap();
        assert!(parity.iter().eq(listed.iter().map(|&index| &stored[index])));
        assert!(codec.encode_parity(&stripe, &mut parity[1..]).is_err());

        let in_order = Vec::from_iter(layout.nodes());
        let (first, last) = (
            &in_order[..layout.k()],
            &in_order[layout.n() - layout.k()..],
        );
        for nodes in [first, last, &random.shuffled(layout.nodes())[..layout.k()]] {
            let (mut packets, mut held) = (Vec::new(), Vec::new());
            for &node in nodes {
                for column in 0..layout.node_packets() {
                    let data = &stored[node.index() * layout.node_packets() + column];
                    packets.push(codec.packet(node, column, data).unwrap());
                    held.push(data);
                }
            }
            let listed = codec.missing_packets(&packets).unwrap();
            let absent = |&index: &usize| !held.contains(&&stripe[index]);
            assert_eq!(listed, Vec::from_iter((0..stripe.len()).filter(absent)));
            let mut missing = random.packets(listed.len(), 200);
            codec.decode_missing(&packets, &mut missing).unwrap();
            assert!(
                missing
                    .iter()
                    .eq(listed.iter().map(|&index| &stripe[index]))
            );
        }
    }
}

fn slices_mut(packets: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    packets.iter_mut().map(Vec::as_mut_slice).collect()
}

#[test]
fn one_decoder_serves_stripes_of_any_length_from_k_nodes_or_more() {
    let mut random = Random::new(24);
    for text in ["exact", "mbr", "rs:10+4", "msr:6+3", "regen:6,4,5,3"] {
        let codec = Codec::new(aged(code(text), 1, &mut random));
        let layout = codec.code().layout();
        let per_node = layout.node_packets();
        for count in layout.k()..=layout.n() {
            let nodes = random.shuffled(layout.nodes()).into_iter().take(count);
            let columns = |node| (0..per_node).map(move |column| (node, column));
            let at_hand = random.shuffled(nodes.flat_map(columns));
            let packet = |&(node, column)| codec.packet(node, column, &[]).unwrap();
            let decoder = codec.decoder(&Vec::from_iter(at_hand.iter().map(packet)));
            let decoder = decoder.unwrap();
            let listed = decoder.missing_packets();

            for length in [0, 1, 1031] {
                let stripe = random.packets(layout.file_packets(), length);
                let stored = encode(&codec, &stripe);
                let packets: Vec<_> = at_hand
                    .iter()
                    .map(|(node, column)| &stored[node.index() * per_node + column][..])
                    .collect();

                let mut decoded = random.packets(stripe.len(), length);
                let outputs = &mut slices_mut(&mut decoded);
                decoder.decode(&packets, outputs).unwrap();
                assert_eq!(decoded, stripe, "{layout} from {count} nodes");

                let mut missing = random.packets(listed.len(), length);
                let outputs = &mut slices_mut(&mut missing);
                decoder.decode_missing(&packets, outputs).unwrap();
                let expected = listed.iter().map(|&index| &stripe[index]);
                assert!(missing.iter().eq(expected), "{layout} from {count} nodes");
            }
        }
    }
}

#[test]
fn a_decoder_refuses_wrong_buffers_before_anything_is_written() {
    let codec = Codec::new(code("rs:2+2"));
    let packets = [2, 3, 4].map(|number| codec.packet(node(number), 0, &[]).unwrap());
    let too_few = CodeError::TooFewPackets { rank: 1, needed: 2 };
    assert_eq!(codec.decoder(&packets[..1]).unwrap_err(), too_few);

    let decoder = codec.decoder(&packets).unwrap();
    let refusal = |inputs: &[usize], outputs: &[usize]| {
        let inputs: Vec<_> = inputs.iter().map(|&length| &[1; 8][..length]).collect();
        let mut outputs: Vec<_> = outputs.iter().map(|&length| vec![0; length]).collect();
        let refused = decoder.decode(&inputs, &mut slices_mut(&mut outputs));
        assert!(outputs.iter().flatten().all(|&byte| byte == 0));
        refused.unwrap_err().to_string()
    };
    assert_eq!(
        refusal(&[4, 4], &[4, 4]),
        "expected 3 input packets, found 2"
    );
    assert_eq!(
        refusal(&[4, 4, 4], &[4]),
        "expected 2 output packets, found 1"
    );
    assert_eq!(
        refusal(&[4, 5, 4], &[4, 4]),
        "expected 4 bytes in every packet, found 5"
    );
}

#[test]
fn decoding_is_a_matter_of_rank_for_every_set_of_packets() {
    let codec = Codec::new(code("exact"));
    let stripe = Random::new(20).packets(4, 33);
    let stored = encode(&codec, &stripe);
    for set in 0..1 << 12 {
        let chosen = (0..12).filter(|index| set >> index & 1 == 1);
        let rank = reference::rank(
            chosen
                .clone()
                .map(|i| codec.code().matrix(node(i / 2 + 1)).column(i % 2)),
        );
        let packets: Vec<_> = chosen
            .map(|i| codec.packet(node(i / 2 + 1), i % 2, &stored[i]).unwrap())
            .collect();
        let mut decoded = vec![vec![0; 33]; 4];
        match codec.decode(&packets, &mut decoded) {
            Ok(()) => assert_eq!((rank, &decoded), (4, &stripe)),
            Err(error) => assert_eq!(error, CodeError::TooFewPackets { rank, needed: 4 }),
        }
    }
}

#[test]
fn a_packet_from_before_a_repair_still_decodes_under_its_own_matrix() {
    let mut codec = Codec::new(code("mbr"));
    let stripe = Random::new(21).packets(7, 40);
    let (old_matrix, old) = (
        codec.code().matrix(node(1)).clone(),
        encode(&codec, &stripe),
    );
    codec
        .record(
            &codec
                .code()
                .plan_repair(node(1), &nodes(&[3, 4, 5]))
                .unwrap(),
        )
        .unwrap();
    let new = encode(&codec, &stripe);
    assert_eq!(
        new[..3],
        reference::stored(codec.code().matrix(node(1)), &stripe)
    );
    assert_ne!(new[..3], old[..3]);

    // The same nodes and columns both times, so a cache keyed by those would go wrong.
    for (matrix, stored) in [(codec.code().matrix(node(1)), &new), (&old_matrix, &old)] {
        let first = (0..3).map(|i| Packet::new(matrix, i, &stored[i]).unwrap());
        let rest = (3..9).map(|i| codec.packet(node(i / 3 + 1), i % 3, &stored[i]).unwrap());
        let mut decoded = vec![vec![0; 40]; 7];
        codec
            .decode(&first.chain(rest).collect::<Vec<_>>(), &mut decoded)
            .unwrap();
        assert_eq!(decoded, stripe);
    }
}

#[test]
fn wrong_buffers_are_refused_before_anything_is_written() {
    let codec = Codec::new(code("rs:2+1"));
    let refusal = |inputs: &[usize], outputs: &[usize]| {
        let inputs: Vec<_> = inputs.iter().map(|&length| vec![1; length]).collect();
        let mut outputs: Vec<_> = outputs.iter().map(|&length| vec![0; length]).collect();
        let error = codec.encode(&inputs, &mut outputs).unwrap_err();
        assert!(outputs.iter().flatten().all(|&byte| byte == 0));
        error.to_string()
    };
    assert_eq!(
        refusal(&[4], &[4, 4, 4]),
        "expected 2 input packets, found 1"
    );
    assert_eq!(
        refusal(&[4, 4], &[4, 4]),
        "expected 3 output packets, found 2"
    );
    assert_eq!(
        refusal(&[4, 4], &[4, 4, 5]),
        "expected 4 bytes in every packet, found 5"
    );

    assert!(matches!(
        codec.packet(node(4), 0, &[]),
        Err(CodeError::NoSuchNode { .. })
    ));
    assert!(matches!(
        codec.packet(node(3), 1, &[]),
        Err(CodeError::NoSuchColumn { .. })
    ));
    let foreign = code("exact");
    let packet = Packet::new(foreign.matrix(node(1)), 0, &[]).unwrap();
    assert!(matches!(
        codec.decode(&[packet], &mut [[]; 2]),
        Err(CodeError::WrongSize { .. })
    ));
}

#[test]
fn threads_share_a_codec() {
    let codec = Codec::new(code("rs:2+40"));
    let stripe = Random::new(22).packets(2, 64);
    let stored = encode(&codec, &stripe);
    let decode_with = |first: usize| {
        for second in 5..=42 {
            let packets =
                [first, second].map(|i| codec.packet(node(i), 0, &stored[i - 1]).unwrap());
            let mut decoded = vec![vec![0; 64]; 2];
            codec.decode(&packets, &mut decoded).unwrap();
            assert_eq!(decoded, stripe);
        }
    };
    std::thread::scope(|scope| {
        for first in 1..=4 {
            scope.spawn(move || decode_with(first));
        }
    });
}
