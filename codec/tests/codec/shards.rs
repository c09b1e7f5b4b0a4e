//! Whole contents as shards that describe and check themselves.

use lrrc_code::{Code, CodeError, Codec, Layout, NodeId, RepairPlan, Shard, ShardRepair, ShardSet};

use crate::support::{Random, code, node, nodes};

type Shards = Vec<Vec<u8>>;

fn content(seed: u64, length: usize) -> Vec<u8> {
    Random::new(seed).packets(1, length).remove(0)
}

fn encode(codec: &Codec, content: &[u8]) -> Shards {
    let mut shards = vec![vec![0xAA; codec.shard_bytes(content.len())]; codec.code().layout().n()];
    codec.encode_shards(content, &mut shards).unwrap();
    shards
}

fn decode(codec: &Codec, shards: &[Vec<u8>]) -> Result<Vec<u8>, CodeError> {
    let mut set = ShardSet::new(codec, shards)?;
    let mut content = vec![0xAA; set.length()];
    set.decode(&mut content).map(|()| content)
}

fn help(repair: &ShardRepair, shard: &[u8]) -> Result<Vec<u8>, CodeError> {
    let mut piece = vec![0xAA; repair.piece_bytes(shard)?];
    repair.help(shard, &mut piece).map(|()| piece)
}

fn pieces(repair: &ShardRepair, shards: &Shards) -> Shards {
    let piece = |helper: NodeId| help(repair, &shards[helper.index()]).unwrap();
    repair.helpers().into_iter().map(piece).collect()
}

fn rebuild(repair: &ShardRepair, pieces: &[Vec<u8>]) -> Result<Vec<u8>, CodeError> {
    let mut shard = vec![0xAA; repair.shard_bytes(pieces)?];
    repair.rebuild(pieces, &mut shard).map(|()| shard)
}

fn repair_of(codec: &Codec, lost: usize) -> ShardRepair {
    let all = Vec::from_iter(codec.code().layout().nodes());
    ShardRepair::new(codec.code().plan_repair(node(lost), &all).unwrap())
}

fn crc(bytes: &[u8]) -> u64 {
    crc_fast::crc64_nvme(bytes)
}

#[test]
fn any_k_shards_in_any_order_give_the_content() {
    let mut random = Random::new(1);
    for layout in Layout::suggestions() {
        let codec = Codec::new(Code::new(layout));
        for length in [0, 1, 63, 4096, 1 << 18, 700_001, random.below(100_000)] {
            let content = content(length as u64, length);
            let shards = encode(&codec, &content);
            for (node, bytes) in layout.nodes().zip(&shards) {
                let shard = Shard::parse(bytes).unwrap();
                shard.verify().unwrap();
                assert_eq!((shard.layout(), shard.node()), (layout, node));
                assert_eq!(
                    (shard.length(), shard.checksum()),
                    (length as u64, crc(&content))
                );
            }
            let some = &random.shuffled(shards)[..layout.k()];
            assert!(
                decode(&codec, some).unwrap() == content,
                "{layout}, {length}"
            );
        }
    }
}

#[test]
fn shards_take_little_more_than_the_layout_does() {
    for layout in Layout::suggestions() {
        let codec = Codec::new(Code::new(layout));
        for length in [1 << 20, 1_234_567, 1 << 30] {
            let stored = (codec.shard_bytes(length) * layout.n()) as f64;
            assert!(
                stored < 1.03 * layout.overhead() * length as f64,
                "{layout}, {length}"
            );
        }
    }
    assert_eq!(
        Codec::new(code("rs:1+2")).shard_bytes(usize::MAX),
        usize::MAX
    );
}

/// Built by hand from `docs/format-code.md`.
#[test]
fn a_shard_has_the_documented_bytes() {
    let body = b"lo\0";
    let mut fields = vec![4, 3, 3, 0, 2, 0, 2, 0, 0, 0, 1];
    fields.extend(5u64.to_le_bytes());
    fields.extend(3u32.to_le_bytes());
    fields.extend(crc(b"hello").to_le_bytes());
    fields.extend(crc(body).to_le_bytes());
    fields.resize(50, 0);
    let step = |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let sum = fields.iter().fold(0xcbf2_9ce4_8422_2325, step);
    let expected = [b"lrrc", &[58, 0][..], &fields, &sum.to_le_bytes(), body].concat();
    assert_eq!(encode(&Codec::new(code("rs:2+1")), b"hello")[1], expected);
}

#[test]
fn a_change_to_any_byte_or_to_the_length_is_an_erasure_or_an_error() {
    for layout in ["rs:2+2", "mbr", "msr:4+2"] {
        let codec = Codec::new(code(layout));
        let k = codec.code().layout().k();
        let content = content(2, 3 * codec.code().layout().file_packets());
        let sound = encode(&codec, &content);
        let flipped = (0..sound[0].len()).map(|at| {
            let mut shard = sound[0].clone();
            shard[at] ^= 0x10;
            shard
        });
        let cut = (0..sound[0].len()).map(|length| sound[0][..length].to_vec());
        for bad in flipped.chain(cut).chain([[&sound[0][..], &[0]].concat()]) {
            let mut shards = sound.clone();
            shards[0] = bad;
            assert!(
                Shard::parse(&shards[0])
                    .and_then(|shard| shard.verify())
                    .is_err()
            );
            assert_eq!(decode(&codec, &shards[..=k]).unwrap(), content);
            match decode(&codec, &shards[..k]) {
                // Under `mbr` k nodes hold more packets than a decode reads.
                Ok(decoded) => assert!(decoded == content && layout == "mbr"),
                Err(CodeError::TooFewShards { damaged, .. }) => assert_eq!(damaged[0].0, 0),
                Err(other) => panic!("{other}"),
            }
        }
    }
}

#[test]
fn a_decode_that_is_tried_again_fails_with_the_same_cause() {
    let codec = Codec::new(code("rs:2+2"));
    let mut shards = encode(&codec, &content(3, 100));
    *shards[0].last_mut().unwrap() ^= 1;
    let mut set = ShardSet::new(&codec, &shards[..2]).unwrap();
    for _ in 0..2 {
        let error = set.decode(&mut [0; 100]).unwrap_err();
        assert!(matches!(error, CodeError::TooFewShards { damaged, .. } if damaged.len() == 1));
    }
}

#[test]
fn too_few_mixed_and_foreign_shards_are_refused_with_the_cause() {
    let codec = Codec::new(code("rs:2+2"));
    let [one, other] = [3, 4].map(|seed| encode(&codec, &content(seed, 100)));
    let foreign = encode(&Codec::new(code("rs:2+1")), &content(3, 100));
    let refusal = |shards: &[&Vec<u8>]| {
        let shards = Vec::from_iter(shards.iter().map(|&shard| shard.clone()));
        decode(&codec, &shards).unwrap_err().to_string()
    };
    assert!(refusal(&[]).contains("no nodes, and any 2 nodes are enough"));
    assert!(refusal(&[&one[3], &one[3]]).contains("are of node 4,"));
    assert!(refusal(&[&one[0], &vec![7; 200]]).contains("index 1 is not a valid shard"));
    assert!(refusal(&[&one[0], &one[1], &other[2]]).contains("0 and 2 are of different contents"));
    assert!(refusal(&[&one[0], &foreign[1]]).contains("rs:2+1 where rs:2+2"));
}

#[test]
fn buffers_of_the_wrong_size_are_refused() {
    let codec = Codec::new(code("exact"));
    let mut shards = encode(&codec, b"content");
    let is_refused = |outcome| matches!(outcome, Err(CodeError::WrongSize { .. }));
    assert!(is_refused(
        ShardSet::new(&codec, &shards).unwrap().decode(&mut [0; 6])
    ));
    let repair = repair_of(&codec, 4);
    let helper = &shards[repair.helpers()[0].index()];
    assert!(is_refused(repair.help(helper, &mut [0; 3])));
    assert!(is_refused(
        repair.rebuild(&pieces(&repair, &shards), &mut [0; 3])
    ));
    assert!(is_refused(
        codec.encode_shards(b"content", &mut shards[1..])
    ));
    assert!(is_refused(codec.encode_shards(&[0; 100], &mut shards)));
}

#[test]
fn a_long_run_of_repairs_moves_what_the_layout_says_and_keeps_the_content() {
    let mut random = Random::new(5);
    for layout in [
        "exact",
        "mbr",
        "rs:4+2",
        "msr:4+2",
        "msr:10+4",
        "regen:9,6,7,4",
    ] {
        let mut codec = Codec::new(code(layout));
        let layout = codec.code().layout();
        let content = content(6, 700_000);
        let mut shards = encode(&codec, &content);
        for round in 0..12 {
            let (lost, available) = random.loss(layout, round % 2);
            let plan = codec.code().plan_repair(lost, &available).unwrap();
            let repair = ShardRepair::new(RepairPlan::from_bytes(&plan.to_bytes()).unwrap());
            let pieces = random.shuffled(pieces(&repair, &shards));
            let moved = pieces.iter().map(Vec::len).sum::<usize>() as f64;
            let due = (shards[0].len() * plan.sends().len() / layout.node_packets()) as f64;
            assert!(moved < 1.02 * due, "{layout}");

            shards[lost.index()] = rebuild(&repair, &pieces).unwrap();
            codec.record(&plan).unwrap();
            assert!(shards == encode(&codec, &content), "{layout}");
        }
        let stateless = Codec::new(Code::new(layout));
        assert!(decode(&stateless, &random.shuffled(shards)[..layout.k()]).unwrap() == content);
    }
}

#[test]
fn a_repair_refuses_what_is_damaged_missing_or_not_its_own() {
    let codec = Codec::new(code("exact"));
    let [shards, others] = [7, 8].map(|seed| encode(&codec, &content(seed, 1000)));
    let repair = repair_of(&codec, 4);
    let sound = pieces(&repair, &shards);
    let refusal = |first: &Vec<u8>| {
        rebuild(&repair, &[first.clone(), sound[1].clone()])
            .unwrap_err()
            .to_string()
    };

    for at in 0..sound[0].len() {
        let mut piece = sound[0].clone();
        piece[at] ^= 1;
        assert!(refusal(&piece).contains("not a valid repair piece"));
    }
    assert!(refusal(&sound[1]).contains("cannot be rebuilt"));
    assert!(refusal(&shards[0]).contains("it is a shard"));
    assert!(refusal(&pieces(&repair, &others)[0]).contains("another content"));
    assert!(refusal(&pieces(&repair_of(&codec, 5), &shards)[0]).contains("another plan"));

    assert!(
        help(&repair, &shards[4])
            .unwrap_err()
            .to_string()
            .contains("is no helper")
    );
    let mut rotten = shards[repair.helpers()[0].index()].clone();
    *rotten.last_mut().unwrap() ^= 1;
    assert!(
        help(&repair, &rotten)
            .unwrap_err()
            .to_string()
            .contains("fails its checksum")
    );
}

#[test]
fn a_helper_that_missed_a_repair_of_its_own_gives_an_error_and_no_shard() {
    let mut codec = Codec::new(code("mbr"));
    let outdated = encode(&codec, &content(9, 1000));
    let first = repair_of(&codec, 1);
    codec.record(first.plan()).unwrap();
    let plan = codec
        .code()
        .plan_repair(node(3), &nodes(&[1, 2, 5, 6]))
        .unwrap();
    let repair = ShardRepair::new(plan);
    assert!(repair.helpers().contains(&node(1)));
    let refusal = rebuild(&repair, &pieces(&repair, &outdated)).unwrap_err();
    assert!(refusal.to_string().contains("other matrices"), "{refusal}");
}
