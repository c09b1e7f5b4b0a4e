//! The nodes of a store as the release of format 1 left them, written from `docs/format.md`.

use std::sync::Arc;

use crc_fast::crc64_nvme as crc;
use lrrc::NodeId;
use lrrc::code::{Code, Codec};

use super::dice::Dice;
use super::drive::{Drive, MARKER};
use super::history::{History, NAMES};
use super::model::{Model, Set};

const STORE: [u8; 16] = [0x51; 16];
/// The first 16 bytes of the SHA-256 of each name.
const KEYS: [u128; 3] = [
    0xca978112ca1bbdcafac231b39a23dc4d,
    0x3e23e8160039594a33894f6564e1b134,
    0x2e7d2c03a9507ae265ecf5b5356885a5,
];

/// Each object has been written once or twice, or written and deleted. One node may have missed the
/// second write of all of them.
pub fn drives(history: &History, model: &mut Model, dice: &mut Dice) -> Vec<Drive> {
    let layout = model.layout;
    let codec = Codec::new(Code::new(layout));
    let mut drives = Vec::from_iter(layout.nodes().map(|node| marked(&codec, node)));
    let lagging = dice.below(2 * layout.n());
    let missed = Set::from(layout.max_away() > 0 && lagging < layout.n()) << lagging;
    for (name, key) in KEYS.into_iter().enumerate() {
        let mut content = || {
            let size = dice.below(6 * layout.file_packets() * history.packet_bytes);
            Arc::new(dice.bytes(size))
        };
        let (first, second) = (Some(content()), Some(content()));
        let last = dice.pick(&[first.clone(), second, None]);
        let missed = if last == first { 0 } else { missed };
        for (node, drive) in layout.nodes().zip(&mut drives) {
            let (counter, value) = match missed >> node.index() & 1 {
                1 => (1, &first),
                _ => (2, &last),
            };
            let stem = format!("{key:032x}-{counter}-{counter:016x}");
            let Some(content) = value else {
                drive.plant_bytes(&format!("{stem}.deleted"), Vec::new());
                continue;
            };
            let shard = shard(&codec, node, (name, counter), content, history.packet_bytes);
            if history.buckets >> node.index() & 1 == 1 {
                drive.plant_bytes(&format!("{stem}.staged"), shard);
                drive.plant_bytes(&format!("{stem}.commit"), Vec::new());
            } else {
                drive.plant_bytes(&format!("{stem}.shard"), shard);
            }
        }
        model.entries[name].past.extend([first, last.clone()]);
        model.acknowledge(name, &last, missed);
        model.old |= missed;
    }
    model.format_1 = true;
    drives
}

fn marked(codec: &Codec, node: NodeId) -> Drive {
    let hex = |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
    let (store, layout, code) = (
        hex(&STORE),
        codec.code().layout(),
        hex(&codec.code().to_bytes()),
    );
    let body =
        format!("lrrc-node 1\nstore {store}\nnode {node}\nlayout {layout}\nfloor 0\ncode {code}\n");
    let mut drive = Drive::default();
    drive.plant_bytes(
        MARKER,
        format!("{body}crc64 {:016x}\n", crc(body.as_bytes())).into(),
    );
    drive
}

/// A shard of one group, which is too short to be large. Its version's id equals its counter.
fn shard(
    codec: &Codec,
    node: NodeId,
    (name, counter): (usize, u64),
    content: &[u8],
    packet: usize,
) -> Vec<u8> {
    let layout = codec.code().layout();
    let (m, columns, text) = (
        layout.file_packets(),
        layout.node_packets(),
        layout.to_string(),
    );
    let q = Vec::from_iter(codec.code().matrix(node).columns().flatten().copied());
    let (version, number) = (
        [counter.to_le_bytes(); 2].concat(),
        (node.number() as u16).to_le_bytes(),
    );
    let size = (100 + text.len() + NAMES[name].len() + q.len()) as u32;
    let mut metadata = [
        &b"LRRCSHRD\x01\0\0\0"[..],
        &size.to_le_bytes(),
        &STORE,
        &version,
        &(content.len() as u64).to_le_bytes(),
        &crc(content).to_le_bytes(),
        &[0; 16],
        &(packet as u32).to_le_bytes(),
        &256u16.to_le_bytes(),
        &number,
        &[0, text.len() as u8, NAMES[name].len() as u8, 0],
        text.as_bytes(),
        NAMES[name].as_bytes(),
        &q,
    ]
    .concat();
    metadata.extend(crc(&metadata).to_le_bytes());

    let seal = crc(&[&STORE[..], &KEYS[name].to_be_bytes(), &version, &number, &q].concat());
    let mut runs = vec![Vec::new(); columns];
    for (stripe, bytes) in content.chunks(m * packet).enumerate() {
        let length = bytes.len().div_ceil(m);
        let padded = [bytes, &vec![0; m * length - bytes.len()]].concat();
        let mut stored = vec![vec![0; length]; layout.n() * columns];
        codec
            .encode(&Vec::from_iter(padded.chunks(length)), &mut stored)
            .unwrap();
        for (column, packet) in stored[node.index() * columns..][..columns]
            .iter()
            .enumerate()
        {
            let place = [seal, (stripe * columns + column) as u64].map(u64::to_le_bytes);
            runs[column].extend(packet);
            runs[column].extend((crc(packet) ^ crc(place.as_flattened())).to_le_bytes());
        }
    }
    [
        &metadata[..],
        &runs.concat(),
        &metadata,
        &size.to_le_bytes(),
    ]
    .concat()
}
