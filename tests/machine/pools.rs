//! Disks of many sizes fill up together, and hold nearly what the placement rule allows.

use std::fs;

use lrrc::{MoveOptions, NodeId, NodeOptions, Store, StoreOptions, VerifyOptions};

use crate::disk::Tmpfs;
use crate::files::bytes;
use crate::rig::Rig;

const MIB: u64 = 1 << 20;
/// The unit that the sizes of the disks are given in.
const PART: u64 = 24 * MIB;
const UNEQUAL: [u64; 8] = [16, 12, 8, 8, 4, 4, 4, 2];
const OBJECT_BYTES: usize = 5_000_000;

struct Pool<'a> {
    rig: &'a Rig,
    store: Store,
    objects: u64,
    disks: Vec<Tmpfs<'a>>,
}

fn mount<'a>(rig: &'a Rig, disks: &mut Vec<Tmpfs<'a>>, parts: &[u64]) -> Vec<String> {
    let mount = |&parts: &u64| {
        let point = format!("disk{}", disks.len() + 1);
        disks.push(Tmpfs::new(rig, &point, (parts * PART / MIB) as usize));
        rig.path(point).join("node").display().to_string()
    };
    parts.iter().map(mount).collect()
}

fn texts(locations: &[String]) -> Vec<&str> {
    locations.iter().map(String::as_str).collect()
}

fn node(number: usize) -> NodeId {
    NodeId::new(number).unwrap()
}

impl<'a> Pool<'a> {
    fn new(rig: &'a Rig, parts: &[u64]) -> Self {
        let mut disks = Vec::new();
        let locations = mount(rig, &mut disks, parts);
        let layout = Some("rs:4+2".parse().unwrap());
        let store = StoreOptions::new().create(rig.path("s"), layout, &texts(&locations));
        Self {
            rig,
            store: store.unwrap(),
            objects: 0,
            disks,
        }
    }

    fn content_bytes(&self) -> u64 {
        self.objects * OBJECT_BYTES as u64
    }

    fn free_bytes(&self) -> (u64, u64) {
        let health = self
            .store
            .verify(&VerifyOptions::new().quick(true))
            .unwrap();
        (
            health.usable_free_bytes.unwrap(),
            health.rebalance_gain_bytes,
        )
    }

    /// Stores objects until one is refused, or misses a node.
    fn fill(&mut self) {
        loop {
            let name = self.objects.to_string();
            match self.store.put(&name, bytes(self.objects, OBJECT_BYTES)) {
                Ok(written) if written.missed.is_empty() => self.objects += 1,
                Ok(_) => return drop(self.store.delete(name).unwrap()),
                Err(error) => {
                    let said = error.to_string();
                    return assert!(said.contains("full") || said.contains("No space"), "{said}");
                }
            }
        }
    }

    /// Fills it, and expects the `bound` of the formula, in parts, and what its health foretold.
    #[track_caller]
    fn assert_holds(&mut self, bound: f64) {
        let foretold = (self.content_bytes() + self.free_bytes().0) as f64;
        self.fill();
        let held = self.content_bytes() as f64;
        let (of_bound, of_foretold) = (held / (bound * PART as f64), held / foretold);
        println!("holds {of_bound:.3} of the bound, and {of_foretold:.3} of what was foretold");
        assert!((0.9..=1.0).contains(&of_bound) && (0.9..=1.1).contains(&of_foretold));
        let health = self.store.verify(&VerifyOptions::new()).unwrap();
        assert!(
            health.is_healthy() && health.bearable_losses == Some(2),
            "{health:#?}"
        );
    }

    #[track_caller]
    fn assert_reads_without(&self, numbers: &[usize], step: usize) {
        let options = StoreOptions::new().without(numbers.iter().copied().map(node));
        let store = options.open(self.rig.path("s")).unwrap();
        for object in (0..self.objects).step_by(step) {
            assert!(store.get(object.to_string()).unwrap() == bytes(object, OBJECT_BYTES));
        }
    }
}

#[test]
#[ignore = "needs root"]
fn unequal_disks_hold_nine_tenths_of_the_bound_and_any_two_may_be_lost() {
    let rig = Rig::new();
    let mut pool = Pool::new(&rig, &UNEQUAL);
    pool.assert_holds(28.0);
    for first in 1..=8 {
        (first + 1..=8).for_each(|second| pool.assert_reads_without(&[first, second], 64));
    }
    // A full pool still takes a delete, and then a write.
    pool.store.delete("0").unwrap();
    assert!(
        pool.store
            .put("0", bytes(0, OBJECT_BYTES / 2))
            .unwrap()
            .missed
            .is_empty()
    );
}

#[test]
#[ignore = "needs root"]
fn so_they_do_in_zones_and_any_zone_may_be_lost() {
    let rig = Rig::new();
    let mut pool = Pool::new(&rig, &UNEQUAL);
    let zones: [&[usize]; 4] = [&[1, 2, 3], &[4, 5], &[6, 7], &[8]];
    for (zone, numbers) in zones.iter().enumerate() {
        let options = NodeOptions::new().zone(format!("shelf {zone}"));
        numbers
            .iter()
            .for_each(|&number| drop(pool.store.set_node(node(number), &options).unwrap()));
    }
    // The zones give 2S, S + 4, 8 and 2, which is 6S at S = 14/3.
    pool.assert_holds(4.0 * 14.0 / 3.0);
    let health = pool
        .store
        .verify(&VerifyOptions::new().quick(true))
        .unwrap();
    assert_eq!(health.bearable_zones, Some(1));
    zones
        .iter()
        .for_each(|numbers| pool.assert_reads_without(numbers, 4));
}

#[test]
#[ignore = "needs root"]
fn a_full_store_grows_by_a_rebalance_that_moves_little_more_than_it_must() {
    let rig = Rig::new();
    let mut pool = Pool::new(&rig, &[8, 8, 4, 4, 4, 2]);
    pool.fill();
    let toml = fs::read_to_string(rig.path("s/lrrc.toml")).unwrap();
    assert!(toml.contains("format = 2"), "{toml}");
    let shard_bytes = pool.content_bytes() as f64 / 4.0;
    let added = mount(&rig, &mut pool.disks, &[16, 12]);
    pool.store
        .add_nodes(&texts(&added), &NodeOptions::new())
        .unwrap();

    // The two new disks take a shard of every extent at the bound, so the old ones lose two.
    let least = 2.0 * shard_bytes;
    let (before, gain) = pool.free_bytes();
    let report = pool.store.rebalance(&MoveOptions::new()).unwrap();
    let moved = report.bytes_written as f64 / least;
    println!("moves {moved:.3} times the least");
    assert!(report.is_finished && moved <= 1.2, "{report:#?}");
    let (after, gain_left) = pool.free_bytes();
    assert!(gain > 0 && gain_left == 0 && after.abs_diff(before + gain) < gain / 10);
    pool.assert_holds(28.0);
}
