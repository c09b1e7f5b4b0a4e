//! After any damage, as many more nodes as the reported margin can be lost.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use lrrc::{Store, StoreOptions, VerifyOptions};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::common::{Image, Site, bytes, files_below, image, restore, spoil};

/// Seeds for each layout. `LRRC_MARGINS` asks for more.
fn seeds() -> u64 {
    std::env::var("LRRC_MARGINS").map_or(40, |count| count.parse().unwrap())
}

/// A store with a history, so that an old copy of a node is one kind of damage.
struct Case {
    site: Site,
    objects: BTreeMap<&'static str, Vec<u8>>,
    old_node: Image,
    whole: Image,
}

impl Case {
    fn new(layout: &str) -> Self {
        let site = Site::new(layout);
        let options = StoreOptions::new().sync(false).packet_bytes(4088);
        let store = options
            .create(site.path("vault"), Some(site.layout), &[])
            .unwrap();
        store.put("replaced", b"before").unwrap();
        store.put("deleted", b"before").unwrap();
        let old_node = image(&site.node(1));
        store.delete("deleted").unwrap();
        let sizes = [
            ("empty", 0),
            ("large", 270_000),
            ("replaced", 40_000),
            ("tiny", 5),
        ];
        let objects = BTreeMap::from(sizes.map(|(name, size)| (name, bytes(size, size as usize))));
        for (name, content) in &objects {
            store.put(name, content).unwrap();
        }
        Self {
            whole: image(&site.path("vault")),
            site,
            objects,
            old_node,
        }
    }

    /// Does one kind of harm to one kind of file, on some of the nodes. With `visible`, only such
    /// as shows without reading packets.
    fn damage(&self, dice: &mut Dice, visible: bool) {
        let n = self.site.layout.n();
        let (harm, which, place) = (dice.roll(9), dice.roll(1000), dice.roll(1 << 20));
        let (first, count) = (dice.roll(n), 1 + dice.roll(n).min(dice.roll(n)));
        for node in (first..first + count).map(|index| index % n + 1) {
            let root = self.site.node(node);
            let files = files_below(&root);
            match (harm, files.get(which % files.len().max(1))) {
                (0, _) if count <= 2 => drop(fs::remove_dir_all(root)),
                // Of one node only: old copies of most are a store of an earlier day.
                (1, _) if node == 1 => restore(&self.old_node, &root),
                (_, Some(file)) => harm_file(file, harm, place as u64, visible),
                (_, None) => {}
            }
        }
    }

    fn open(&self) -> lrrc::Result<Store> {
        Store::open(self.site.path("vault"))
    }

    fn assert_readable_without(&self, lost: &[usize]) {
        let present = Vec::from_iter(lost.iter().filter(|&&node| self.site.node(node).exists()));
        present.iter().for_each(|&&node| self.site.unplug(node));
        let store = self.open().unwrap();
        for (name, content) in &self.objects {
            let found = store.get(name);
            let found = found.unwrap_or_else(|error| panic!("{name} without {lost:?}: {error}"));
            assert!(found == *content, "{name} is wrong without {lost:?}");
        }
        assert!(store.get("deleted").is_err(), "it is back without {lost:?}");
        present.iter().for_each(|&&node| self.site.plug(node));
    }
}

fn harm_file(path: &Path, harm: usize, place: u64, visible: bool) {
    let size = path.metadata().unwrap().len();
    let file = File::options().write(true).open(path).unwrap();
    let end = size.min(60);
    match harm {
        _ if size == 0 => {}
        2 => fs::remove_file(path).unwrap(),
        3 => file.set_len(place % size).unwrap(),
        4 => file.write_all_at(&vec![0; size as usize], 0).unwrap(),
        5 => {
            file.write_all_at(&vec![0xAA; end as usize], 0).unwrap();
            file.write_all_at(&vec![0xAA; end as usize], size - end)
                .unwrap();
        }
        _ if visible => file.write_all_at(&vec![0xAA; end as usize], 0).unwrap(),
        _ => spoil(path, place % size, 1),
    }
}

struct Dice(ChaCha8Rng);

impl Dice {
    fn roll(&mut self, sides: usize) -> usize {
        self.0.next_u32() as usize % sides
    }
}

/// Every set of `count` of the nodes 1 to `n`.
fn sets_of(count: usize, n: usize) -> impl Iterator<Item = Vec<usize>> {
    let masks = (0u32..1 << n).filter(move |mask| mask.count_ones() as usize == count);
    masks.map(move |mask| Vec::from_iter((1..=n).filter(|node| mask >> (node - 1) & 1 == 1)))
}

#[test]
fn losing_as_many_more_nodes_as_the_margin_leaves_everything_readable() {
    for layout in ["exact", "mbr", "rs:4+2", "rs:1+2", "rs:2+3"] {
        let case = Case::new(layout);
        let mut margins = Vec::new();
        for seed in 0..seeds() {
            println!("{layout}, seed {seed}");
            restore(&case.whole, &case.site.path("vault"));
            let (mut dice, quick) = (Dice(ChaCha8Rng::seed_from_u64(seed)), seed % 3 == 0);
            (0..=dice.roll(3)).for_each(|_| case.damage(&mut dice, quick));
            let options = VerifyOptions::new().quick(quick);
            let health = case.open().and_then(|store| store.verify(&options));
            let margin = health.ok().and_then(|health| health.bearable_losses);
            for lost in margin
                .into_iter()
                .flat_map(|m| sets_of(m, case.site.layout.n()))
            {
                case.assert_readable_without(&lost);
            }
            margins.push(margin);
        }
        // Neither promising nothing nor harming nothing would do.
        let full = case.site.bearable();
        let reduced = margins.iter().flatten().filter(|m| (1..full).contains(m));
        assert!(reduced.count() >= margins.len() / 10, "{margins:?}");
    }
}
