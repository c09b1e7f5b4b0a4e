//! Enough objects for several runs and merges, against a plain map.

use std::collections::BTreeSet;

use lrrc::Snapshot;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::frozen::Objects;
use crate::rig::{LAYOUTS, Rig, for_each};

const NAMES: u32 = 4000;
const ROUNDS: usize = 16;

/// Many begin with others, and a few are as long as a block.
fn name(number: u32) -> String {
    let tail = match number % 500 {
        0 => 4000,
        _ => number as usize % 7 * 30,
    };
    format!("{}/{}/{}", number % 9, number / 27, "é".repeat(tail / 2))
}

fn draw(dice: &mut ChaCha8Rng) -> String {
    name(dice.next_u32() % NAMES)
}

/// The beginning of a name, which may end within a character.
fn draw_prefix(dice: &mut ChaCha8Rng) -> Vec<u8> {
    let mut name = draw(dice).into_bytes();
    name.truncate([0, 1, 2, 3, 5, 8, usize::MAX][dice.next_u32() as usize % 7]);
    name
}

#[track_caller]
fn check_scan(snapshot: &Snapshot, model: &Objects, dice: &mut ChaCha8Rng) {
    let prefix = draw_prefix(dice);
    let (mut scan, mut start) = (snapshot.scan(&prefix), prefix.clone());
    for _ in 0..4 {
        let due = model.range(start.clone().max(prefix.clone())..);
        let due = due.take_while(|(name, _)| name.starts_with(&prefix));
        let due = due.map(|(name, content)| (name.clone(), content.len() as u64));
        let found = scan.by_ref().map(Result::unwrap);
        let found = found.map(|info| (info.name.as_bytes().to_vec(), info.size));
        let (shown, from) = (prefix.escape_ascii(), start.escape_ascii());
        assert!(found.take(40).eq(due.take(40)), "{shown} from {from}");
        // Ahead or behind, within the prefix or outside it.
        start = draw_prefix(dice);
        scan.skip_to(&start);
    }
}

#[test]
fn scans_and_lookups_agree_with_a_map_while_runs_pile_up_and_merge() {
    for_each(LAYOUTS.into_iter().zip(0..), |&(layout, seed)| {
        let (mut rig, mut dice) = (Rig::new(layout), ChaCha8Rng::seed_from_u64(seed));
        rig.put_all((0..NAMES).filter(|number| number % 4 != 1).map(name), 1);
        let mut runs = Vec::new();
        for round in 0..ROUNDS {
            let puts = Vec::from_iter((0..90).map(|_| draw(&mut dice)));
            rig.put_all(puts, round);
            let mut deletes = BTreeSet::from_iter((0..60).map(|_| draw(&mut dice)));
            deletes.retain(|name| rig.model.contains_key(name.as_bytes()));
            rig.delete_all(deletes);
            rig.put(&draw(&mut dice), 30 + round);
            runs.push(rig.files_of(1, "run").len());

            let snapshot = [&rig.store, &rig.reopened()][round % 2].snapshot().unwrap();
            for _ in 0..8 {
                check_scan(&snapshot, &rig.model, &mut dice);
                let name = draw(&mut dice);
                let size = snapshot.stat(&name).ok().map(|info| info.size as usize);
                assert_eq!(size, rig.model.get(name.as_bytes()).map(Vec::len));
            }
        }
        let has_merged = runs.windows(2).any(|pair| pair[1] < pair[0]);
        assert!(has_merged && runs.iter().max() >= Some(&3), "{runs:?}");
        rig.lose(1);
        assert!(rig.repair().is_complete());
        rig.assert_read_by(&rig.without([2]));
    });
}
