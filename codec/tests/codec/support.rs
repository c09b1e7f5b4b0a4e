//! Seeded randomness, lists of layouts, and a repair carried out on real packets.

use lrrc_code::{Code, Kernel, RepairPlan, Transform};
use lrrc_code::{Layout, NodeId};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::reference;

pub struct Random(ChaCha8Rng);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.0.next_u32() as usize % limit
    }

    pub fn packets(&mut self, count: usize, length: usize) -> Vec<Vec<u8>> {
        let mut packets = vec![vec![0; length]; count];
        packets
            .iter_mut()
            .for_each(|packet| self.0.fill_bytes(packet));
        packets
    }

    pub fn shuffled<T>(&mut self, items: impl IntoIterator<Item = T>) -> Vec<T> {
        let mut items: Vec<_> = items.into_iter().collect();
        for last in (1..items.len()).rev() {
            items.swap(last, self.below(last + 1));
        }
        items
    }

    /// A lost node, and the others in any order but for `away` of them.
    pub fn loss(&mut self, layout: Layout, away: usize) -> (NodeId, Vec<NodeId>) {
        let nodes = self.shuffled(layout.nodes());
        (nodes[0], nodes[1 + away..].to_vec())
    }
}

pub fn layout(text: &str) -> Layout {
    text.parse().unwrap()
}

pub fn code(text: &str) -> Code {
    Code::new(layout(text))
}

pub fn node(number: usize) -> NodeId {
    NodeId::new(number).unwrap()
}

pub fn nodes(numbers: &[usize]) -> Vec<NodeId> {
    numbers.iter().copied().map(node).collect()
}

/// Every layout of this name that parses, trying numbers up to `most`.
pub fn accepted(name: &str, most: usize) -> Vec<Layout> {
    let mut layouts = Vec::new();
    for n in 0..=most {
        for (k, d) in (0..=n).flat_map(|k| (0..=n).map(move |d| (k, d))) {
            layouts
                .extend((0..=n).flat_map(|r| format!("{name}:{n},{k},{d},{r}").parse::<Layout>()));
        }
    }
    layouts
}

/// Every `msr` layout that parses.
pub fn accepted_msr() -> Vec<Layout> {
    let texts = (0..=8).flat_map(|m| (0..=24).map(move |k| format!("msr:{k}+{m}")));
    texts.flat_map(|text| text.parse()).collect()
}

/// Every choice of `size` of the nodes.
pub fn subsets(nodes: &[NodeId], size: usize) -> Vec<Vec<NodeId>> {
    let masks = (0..1u32 << nodes.len()).filter(|mask| mask.count_ones() as usize == size);
    let members = |mask: u32| {
        (0..nodes.len())
            .filter(move |i| mask >> i & 1 == 1)
            .map(|i| nodes[i])
    };
    masks.map(|mask| members(mask).collect()).collect()
}

pub fn rank_of(code: &Code, nodes: &[NodeId]) -> usize {
    reference::rank(nodes.iter().flat_map(|&node| code.matrix(node).columns()))
}

pub fn slices(packets: &[Vec<u8>]) -> Vec<&[u8]> {
    packets.iter().map(Vec::as_slice).collect()
}

pub fn apply(transform: &Transform, inputs: &[&[u8]], length: usize) -> Vec<Vec<u8>> {
    let mut outputs = vec![vec![0xEE; length]; transform.outputs()];
    let mut buffers: Vec<_> = outputs.iter_mut().map(Vec::as_mut_slice).collect();
    transform.apply(inputs, &mut buffers).unwrap();
    outputs
}

pub fn helpers(plan: &RepairPlan) -> Vec<usize> {
    plan.sends()
        .iter()
        .map(|send| send.node().number())
        .collect()
}

/// Runs both steps of `plan` on a stripe stored under `code`, and checks that only `available`
/// nodes send and that the result is what the plan's matrix says.
pub fn assert_rebuilds(code: &Code, plan: &RepairPlan, available: &[NodeId]) {
    const LENGTH: usize = 9;
    let layout = code.layout();
    let stripe = Random::new(1).packets(layout.file_packets(), LENGTH);
    let mut sent = Vec::new();
    for (index, send) in plan.sends().iter().enumerate() {
        assert!(
            send.node() != plan.node() && available.contains(&send.node()),
            "{plan:?}"
        );
        let held = reference::stored(code.matrix(send.node()), &stripe);
        sent.extend(apply(
            &plan.helper_step(index, Kernel::best()),
            &slices(&held),
            LENGTH,
        ));
        assert_eq!(sent[index], reference::combine(send.coefficients(), &held));
    }
    let rebuilt = apply(&plan.newcomer_step(Kernel::best()), &slices(&sent), LENGTH);
    assert_eq!(
        rebuilt,
        reference::stored(plan.matrix(), &stripe),
        "{layout}"
    );
}

/// Plans, checks and records one repair.
pub fn repair(code: &mut Code, lost: NodeId, available: &[NodeId]) -> RepairPlan {
    let plan = code.plan_repair(lost, available);
    let plan = plan.unwrap_or_else(|error| panic!("{}: {error}", code.layout()));
    assert_rebuilds(code, &plan, available);
    code.record(&plan).unwrap();
    plan
}

/// The state after `repairs` random repairs, each with r nodes away.
pub fn aged(mut code: Code, repairs: usize, random: &mut Random) -> Code {
    for _ in 0..repairs {
        let (lost, available) = random.loss(code.layout(), code.layout().r());
        repair(&mut code, lost, &available);
    }
    code
}

/// `body` and its checksum, as docs/format-code.md describes.
pub fn sealed(body: &[u8]) -> Vec<u8> {
    let mut hash = 14_695_981_039_346_656_037_u64;
    for &byte in body {
        hash = (hash ^ u64::from(byte)).wrapping_mul(1_099_511_628_211);
    }
    [body, &hash.to_le_bytes()].concat()
}

/// An `mbr` state with these matrices, written as docs/format-code.md describes.
pub fn state_with(layout: Layout, matrices: &[Vec<u8>]) -> Code {
    let mut bytes = vec![1, 2];
    for number in [layout.n(), layout.k(), layout.d(), layout.r()] {
        bytes.extend([number as u8, 0]);
    }
    for matrix in matrices {
        bytes.extend([&[0; 8], &matrix[..], &[0]].concat());
    }
    Code::from_bytes(&sealed(&bytes)).unwrap()
}

pub fn matrices(code: &Code) -> Vec<Vec<u8>> {
    code.layout()
        .nodes()
        .map(|node| code.matrix(node).as_bytes().to_vec())
        .collect()
}
