//! A block of a run that says anything, with every checksum made valid, under every reader of it.
//! Content comes back only with the checksum and the size that are claimed.
#![no_main]

use crc_fast::crc64_nvme;
use lrrc_fuzz::{Rig, edited, layout, number, sealed};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let &[choice, buckets, forged, which, ref edits @ ..] = bytes else {
        return;
    };
    // The root is the only block of records, or has two below it.
    let rig = Rig::new(layout(choice), buckets, 8);
    rig.put_pack([8, 16][usize::from(which >> 7)], 300);

    for node in rig.nodes_in(forged) {
        let mut listings = [Vec::new(), Vec::new()];
        rig.alter(node, ".run", |file| {
            let mut run = Run::parse(file);
            listings[0] = run.listing();
            let index = usize::from(which & 127) % run.blocks.len();
            run.blocks[index] = edited(&run.blocks[index], edits);
            (*file, listings[1]) = (run.to_bytes(), run.listing());
        });
        rig.alter(node, ".commit", |commit| {
            let [old, new] = listings;
            let at = commit.windows(old.len()).position(|window| window == old);
            let at = at.expect("the commit lists the run");
            commit.splice(at..at + old.len(), new);
            *commit = sealed(&commit[..commit.len() - 8]);
        });
    }
    rig.exercise();
});

/// Bytes of a block that are not its level or its records.
const FRAME: usize = 4 + 8;

struct Run {
    /// The store's id, and the run's counter and id.
    seal: Vec<u8>,
    records: u64,
    /// The level and the records of each.
    blocks: Vec<Vec<u8>>,
}

impl Run {
    fn parse(mut file: &[u8]) -> Self {
        let mut blocks = Vec::new();
        while let Some(size) = file.first_chunk() {
            let block = file
                .split_off(..u32::from_le_bytes(*size) as usize)
                .unwrap();
            blocks.push(block[4..block.len() - 8].to_vec());
        }
        let (store, version) = blocks[0][1 + 8 + 4..].split_at(16);
        let (counter, id) = version.split_at(version.len() - 8);
        let counter = (counter.iter()).rfold(0, |x, &byte| x << 7 | u64::from(byte & 0x7F));
        let leaves = blocks.iter().filter(|block| block[0] == 0).count() as u64;
        Self {
            seal: [store, &counter.to_le_bytes(), id].concat(),
            // The objects, and their pack.
            records: 8 * leaves + 1,
            blocks,
        }
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut file = Vec::new();
        for block in &self.blocks {
            let offset = (file.len() as u64).to_le_bytes();
            let body = [&((block.len() + FRAME) as u32).to_le_bytes(), &block[..]].concat();
            let checksum = crc64_nvme(&[&self.seal[..], &offset, &body].concat());
            file.extend(body.into_iter().chain(checksum.to_le_bytes()));
        }
        file
    }

    /// What a commit says of it, after its version.
    fn listing(&self) -> Vec<u8> {
        let file = self.to_bytes();
        let root = file.len() - FRAME - self.blocks.last().unwrap().len();
        let numbers = [file.len() as u64, root as u64, self.records].map(number);
        [&numbers.concat()[..], &crc64_nvme(&file).to_le_bytes()].concat()
    }
}
