//! `msr`: its matrices against the definition, any k nodes, and what a repair sends.

use lrrc_code::Layout;
use lrrc_code::{Code, CodeError, Codec, Fallback, Kernel, RepairPlan};

use crate::reference::{self, multiply};
use crate::support::*;

/// Each m, each size of node, fewer nodes than classes and more, and a point that is passed over.
const SAMPLE: [&str; 8] = [
    "msr:2+2", "msr:8+2", "msr:18+2", "msr:6+3", "msr:2+4", "msr:10+4", "msr:13+4", "msr:3+5",
];

/// A node of docs/format-code.md: mʸ, x and its points.
type Node = (usize, usize, Vec<u8>);

/// The checks for every z and for p below `powers`, each a factor for every packet of `nodes`.
fn checks(nodes: &[Node], m: usize, packets: usize, powers: usize) -> Vec<Vec<u8>> {
    let mut rows = Vec::new();
    for (z, p) in (0..packets).flat_map(|z| (0..powers).map(move |p| (z, p))) {
        let mut row = vec![0; nodes.len() * packets];
        for (j, (place, x, points)) in nodes.iter().enumerate() {
            let digit = z / place % m;
            for u in (0..m).filter(|&u| digit == *x || u == digit) {
                let power = (0..p).fold(1, |power, _| multiply(power, points[u]));
                row[j * packets + z + u * place - digit * place] = power;
            }
        }
        rows.push(row);
    }
    rows
}

/// The nodes as docs/format-code.md gives them, where it lists the points that its rule finds.
fn documented_nodes(layout: Layout) -> Vec<Node> {
    let (n, m) = (layout.n(), layout.n() - layout.k());
    let digits = layout.node_packets().ilog(m) as usize;
    let mut free = vec![1];
    (1..255).for_each(|power| free.push(multiply(free[power - 1], 2)));
    let node = |j: usize| {
        let class = (n - 1 - j) % (m * digits);
        let start = usize::from(m == 4 && PASSED_OVER.contains(&(layout.k(), j)));
        (
            m.pow((class / m) as u32),
            class % m,
            free.drain(start..start + m).collect(),
        )
    };
    (0..n).map(node).collect()
}

/// (k, j) where node j of k+4 leaves the first free point.
const PASSED_OVER: [(usize, usize); 4] = [(13, 16), (14, 17), (15, 18), (16, 16)];

#[test]
fn the_matrices_of_every_layout_are_systematic_and_meet_the_documented_checks() {
    for layout in accepted_msr() {
        let (code, m) = (Code::new(layout), layout.n() - layout.k());
        let vectors = Vec::from_iter(layout.nodes().flat_map(|node| code.matrix(node).columns()));
        for (index, vector) in vectors[..layout.file_packets()].iter().enumerate() {
            assert!(
                vector
                    .iter()
                    .enumerate()
                    .all(|(at, &value)| value == u8::from(at == index))
            );
        }
        let stripe = Random::new(30).packets(layout.file_packets(), 4);
        let stored = Vec::from_iter(
            vectors
                .iter()
                .map(|vector| reference::combine(vector, &stripe)),
        );
        assert_eq!(
            apply(&code.encoder(Kernel::best()), &slices(&stripe), 4),
            stored,
            "{layout}"
        );
        for check in checks(&documented_nodes(layout), m, layout.node_packets(), m) {
            assert_eq!(reference::combine(&check, &stored), [0; 4], "{layout}");
        }
    }
}

#[test]
fn repairs_read_and_move_what_the_table_says() {
    for (text, packets, space, mean, worst) in [
        ("4+2", 8, "1.50", "2.500", "2.500"),
        ("6+2", 16, "1.33", "3.500", "3.500"),
        ("8+2", 32, "1.25", "4.500", "4.500"),
        ("3+3", 9, "2.00", "1.667", "1.667"),
        ("6+3", 27, "1.50", "2.667", "2.667"),
        ("8+3", 27, "1.38", "3.576", "4.000"),
        ("17+3", 9, "1.18", "7.933", "8.333"),
        ("8+4", 16, "1.50", "3.250", "3.500"),
        ("10+4", 16, "1.40", "3.893", "4.000"),
        ("12+4", 16, "1.33", "4.500", "4.500"),
        ("16+4", 16, "1.25", "5.950", "6.250"),
    ] {
        let code = code(&format!("msr:{text}"));
        let (layout, all) = (code.layout(), Vec::from_iter(code.layout().nodes()));
        assert_eq!(layout.node_packets(), packets, "{layout}");
        assert_eq!(format!("{:.2}", layout.overhead()), space, "{layout}");
        let sent = Vec::from_iter(
            all.iter()
                .map(|&lost| code.plan_repair(lost, &all).unwrap().sends().len()),
        );
        assert_eq!(sent.iter().max(), Some(&layout.repair_packets()));
        let planned = sent.iter().sum::<usize>() as f64 / (layout.n() * packets) as f64;
        let cost = layout.repair_cost();
        assert_eq!([cost.read, cost.moved], [planned; 2], "{layout}");
        assert_eq!(format!("{planned:.3}"), mean, "{layout}");
        assert_eq!(
            format!("{:.3}", layout.repair_packets() as f64 / packets as f64),
            worst,
            "{layout}"
        );
    }
}

/// Each packet sent, as its node's number and its column.
fn stored_packets_sent(plan: &RepairPlan) -> Vec<(usize, usize)> {
    let packet = |send: &lrrc_code::Contribution| {
        let b = send.coefficients();
        assert_eq!(b.iter().filter(|&&factor| factor != 0).count(), 1);
        (
            send.node().number(),
            b.iter().position(|&factor| factor == 1).unwrap(),
        )
    };
    plan.sends().iter().map(packet).collect()
}

fn assert_every_node_is_rebuilt(layout: Layout) {
    let (code, all) = (Code::new(layout), Vec::from_iter(layout.nodes()));
    for &lost in &all {
        let plan = code.plan_repair(lost, &all).unwrap();
        assert_eq!((plan.matrix(), plan.fallback()), (code.matrix(lost), None));
        assert!(stored_packets_sent(&plan).is_sorted());
        assert_rebuilds(&code, &plan, &all);
    }
}

/// With the data nodes that are left taken out, the parity left must give the rest.
fn assert_any_k_decode(layout: Layout, one_in: usize) {
    let (code, all) = (Code::new(layout), Vec::from_iter(layout.nodes()));
    let (k, packets) = (layout.k(), layout.node_packets());
    for lost in subsets(&all, layout.n() - k).iter().step_by(one_in) {
        let data = Vec::from_iter(
            lost.iter()
                .map(|node| node.index())
                .filter(|&index| index < k),
        );
        let parity = all[k..].iter().filter(|node| !lost.contains(node));
        let on_lost_data = |vector: &[u8]| {
            Vec::from_iter(
                data.iter()
                    .flat_map(|node| &vector[node * packets..][..packets])
                    .copied(),
            )
        };
        let square = Vec::from_iter(
            parity
                .flat_map(|&node| code.matrix(node).columns())
                .map(on_lost_data),
        );
        assert_eq!(
            reference::rank(slices(&square)),
            data.len() * packets,
            "{layout} without {lost:?}"
        );
    }
}

/// Through the codec, and so through a program for each set of losses.
fn assert_decodes_bytes(layout: Layout, one_in: usize) {
    let (codec, all) = (
        Codec::new(Code::new(layout)),
        Vec::from_iter(layout.nodes()),
    );
    let stripe = Random::new(31).packets(layout.file_packets(), 3);
    let stored = Vec::from_iter(
        all.iter()
            .map(|&node| reference::stored(codec.code().matrix(node), &stripe)),
    );
    for lost in (1..=layout.n() - layout.k())
        .flat_map(|losses| subsets(&all, losses))
        .step_by(one_in)
    {
        let mut packets = Vec::new();
        for &node in all.iter().filter(|node| !lost.contains(node)) {
            let columns = stored[node.index()].iter().enumerate();
            packets.extend(columns.map(|(column, data)| codec.packet(node, column, data).unwrap()));
        }
        let mut decoded = vec![vec![0xEE; 3]; stripe.len()];
        codec.decode(&packets, &mut decoded).unwrap();
        assert_eq!(decoded, stripe, "{layout} without {lost:?}");
    }
}

#[test]
fn in_a_sample_k_nodes_decode_and_every_node_is_rebuilt() {
    for layout in SAMPLE.map(layout) {
        let is_large = layout.n() > 10;
        assert_any_k_decode(layout, if is_large { 7 } else { 1 });
        assert_decodes_bytes(layout, if is_large { 53 } else { 3 });
        assert_every_node_is_rebuilt(layout);
    }
}

#[test]
#[ignore = "takes a minute: cargo test -p lrrc-code -- --ignored"]
fn in_all_57_layouts_any_k_nodes_decode_and_every_node_is_rebuilt() {
    for layout in accepted_msr() {
        assert_any_k_decode(layout, 1);
        assert_decodes_bytes(layout, 7);
        assert_every_node_is_rebuilt(layout);
    }
}

#[test]
fn with_a_helper_away_the_first_k_nodes_are_decoded() {
    let mut random = Random::new(32);
    for code in SAMPLE.map(code) {
        let layout = code.layout();
        let (lost, available) = random.loss(layout, 1);
        let plan = code.plan_repair(lost, &available).unwrap();
        assert_eq!(
            (plan.matrix(), plan.fallback()),
            (code.matrix(lost), Some(Fallback::Decode))
        );
        let columns = |node: &lrrc_code::NodeId| {
            Vec::from_iter((0..layout.node_packets()).map(|column| (node.number(), column)))
        };
        let expected = Vec::from_iter(available[..layout.k()].iter().flat_map(columns));
        assert_eq!(stored_packets_sent(&plan), expected);
        assert_rebuilds(&code, &plan, &available);
        assert_eq!(RepairPlan::from_bytes(&plan.to_bytes()), Ok(plan));

        let too_few = code.plan_repair(lost, &available[..layout.k() - 1]);
        assert!(matches!(too_few, Err(CodeError::TooFewNodes { .. })));
    }
}

#[test]
fn any_packets_of_full_rank_decode_though_no_k_nodes_are_whole() {
    let mut random = Random::new(33);
    let codec = Codec::new(code("msr:6+3"));
    let (code, layout) = (codec.code(), codec.code().layout());
    let stripe = random.packets(layout.file_packets(), 5);
    let stored = apply(&code.encoder(Kernel::best()), &slices(&stripe), 5);
    let vectors = Vec::from_iter(layout.nodes().flat_map(|node| code.matrix(node).columns()));
    let mut outcomes = [0; 2];
    for bad in (1..=81).step_by(2) {
        let kept = random.shuffled(0..stored.len()).split_off(bad);
        let packet = |&index: &usize| {
            codec
                .packet(node(index / 27 + 1), index % 27, &stored[index])
                .unwrap()
        };
        let mut decoded = random.packets(stripe.len(), 5);
        let decodes = codec
            .decode(&Vec::from_iter(kept.iter().map(packet)), &mut decoded)
            .is_ok();
        assert_eq!(
            decodes,
            reference::rank(kept.iter().map(|&index| vectors[index])) == stripe.len()
        );
        assert!(!decodes || decoded == stripe);
        outcomes[usize::from(decodes)] += 1;
    }
    assert!(outcomes[0] > 0 && outcomes[1] > 20, "{outcomes:?}");
}
