//! The stores in `v1/` become format 2 at their first write or repair.

use std::fs;
use std::path::Path;

use lrrc::{ObjectInfo, RepairOptions, Store};

use crate::common::{Image, Vault, image, node, restore};
use crate::format1::{STORES, expected};
use crate::frozen::{Objects, everything};
use crate::support::{
    assert_both_read, content, lose_all_that_may_be_lost, repair, shards, thawed,
};

/// How the `KEY` of the object `deleted` begins.
const DELETED: &str = "1185f37d";

type Migrate = fn(&Store, &mut Objects);

const WAYS: [Migrate; 3] = [
    |store, objects| {
        store.put("new", "object").unwrap();
        objects.insert(b"new".to_vec(), b"object".to_vec());
    },
    |store, objects| {
        store.put("new", content(5, 300_000)).unwrap();
        objects.insert(b"new".to_vec(), content(5, 300_000));
    },
    |store, _| assert!(store.repair(&RepairOptions::new()).unwrap().is_complete()),
];

/// What a migration must leave as it is.
struct Kept {
    infos: Vec<ObjectInfo>,
    shards: Image,
}

impl Kept {
    fn of(vault: &Vault) -> Self {
        let infos = vault.store.list("").unwrap().objects;
        let shards = live_shards(vault.dir.path());
        Self { infos, shards }
    }

    #[track_caller]
    fn assert_in(&self, vault: &Vault) {
        for info in &self.infos {
            assert_eq!(&vault.store.stat(&info.name).unwrap(), info);
        }
        let now = live_shards(vault.dir.path());
        for (path, bytes) in &self.shards {
            assert!(now.get(path) == Some(bytes), "{path:?} has changed");
        }
    }
}

/// By their paths less the role, which a repair may change from `staged`.
fn live_shards(root: &Path) -> Image {
    let files = shards(root).into_iter();
    let live = files.filter(|(path, _)| !path.to_string_lossy().contains(DELETED));
    live.map(|(path, bytes)| (path.with_extension(""), bytes))
        .collect()
}

fn formats(vault: &Vault) -> Vec<u32> {
    let format = |number| {
        let marker = fs::read_to_string(vault.node_dir(number).join("lrrc-node")).unwrap();
        marker.split_whitespace().nth(1).unwrap().parse().unwrap()
    };
    (1..=vault.store.layout().n()).map(format).collect()
}

#[track_caller]
fn assert_told_once(store: &Store) {
    let notices = store.take_notices();
    assert!(
        matches!(&notices[..], [notice] if notice.contains("migrated")),
        "{notices:?}"
    );
}

#[test]
fn a_write_or_a_repair_migrates_says_so_and_copies_no_content() {
    for (name, migrate) in STORES.into_iter().flat_map(|s| WAYS.map(|way| (s, way))) {
        let (vault, mut objects) = (thawed(name), expected(name));
        let kept = Kept::of(&vault);
        migrate(&vault.store, &mut objects);
        assert_told_once(&vault.store);
        assert!(formats(&vault).iter().all(|&format| format == 2), "{name}");
        kept.assert_in(&vault);
        let decoded = assert_both_read(&vault, &objects);
        assert_eq!(decoded.format_1_extents, kept.infos.len());

        repair(&vault);
        kept.assert_in(&vault);
        assert_eq!(vault.store.take_notices(), [""; 0]);
    }
}

#[test]
fn a_node_that_was_away_is_taken_in_when_it_returns() {
    for (name, away) in STORES.into_iter().flat_map(|s| [(s, 2), (s, 3)]) {
        for migrate in [WAYS[0], WAYS[2]] {
            let (vault, mut objects) = (thawed(name), expected(name));
            let (kept, untouched) = (Kept::of(&vault), image(&vault.node_dir(away)));
            let rest = vault.without([away]);
            migrate(&rest, &mut objects);
            assert_told_once(&rest);
            assert!(image(&vault.node_dir(away)) == untouched, "{name}");
            kept.assert_in(&vault);

            rest.delete("groups").unwrap();
            rest.put("small", "replaced").unwrap();
            objects.remove(&b"groups"[..]);
            objects.insert(b"small".to_vec(), b"replaced".to_vec());
            assert_both_read(&vault, &objects);

            repair(&vault);
            assert!(formats(&vault).iter().all(|&format| format == 2), "{name}");
            vault.lose(1);
            vault.lose(4);
            assert_both_read(&vault, &objects);
        }
    }
}

#[test]
fn a_migration_that_is_cut_off_after_any_marker_loses_nothing() {
    for name in &STORES[..3] {
        let (old, new) = (thawed(name), thawed(name));
        let mut written = expected(name);
        WAYS[0](&new.store, &mut written);
        for marked in 0..=6 {
            let mut files = image(new.dir.path());
            let is_unmarked = |path: &Path| {
                (marked + 1..=6).any(|n| path == Path::new(&format!("node-{n}/lrrc-node")))
            };
            let before = image(old.dir.path()).into_iter();
            files.extend(before.filter(|(path, _)| is_unmarked(path)));
            let vault = thawed(name);
            restore(&files, vault.dir.path());

            let objects = match marked {
                0 => expected(name),
                _ => written.clone(),
            };
            assert_both_read(&vault, &objects);
            let report = vault.store.repair(&RepairOptions::new()).unwrap();
            assert!(report.is_complete() && formats(&vault) == [2; 6], "{name}");
            assert_both_read(&vault, &objects);
        }
    }
}

#[test]
fn they_are_rebuilt_from_k_nodes_and_take_writes() {
    for name in STORES {
        let (vault, mut objects) = (thawed(name), expected(name));
        let (store, layout) = (&vault.store, vault.store.layout());
        lose_all_that_may_be_lost(&vault);
        repair(&vault);
        vault.lose(3);
        repair(&vault);

        store.put("groups", content(6, 5000)).unwrap();
        store.put("brief", "object").unwrap();
        store.delete("brief").unwrap();
        objects.insert(b"groups".to_vec(), content(6, 5000));
        vault.assert_healthy();
        (layout.k() + 1..=layout.n()).for_each(|node| vault.lose(node));
        assert_both_read(&vault, &objects);
    }
}

#[test]
fn this_release_rebuilds_their_shards_byte_for_byte() {
    // Node 6 of the `mbr` stores was the last to be repaired, so its plan is replayed.
    for name in STORES {
        let vault = thawed(name);
        let before = shards(&vault.node_dir(6));
        vault.lose(6);
        let options = RepairOptions::new().nodes([node(6)]);
        assert!(vault.store.repair(&options).unwrap().is_complete());
        assert!(shards(&vault.node_dir(6)) == before, "{name}");
        assert!(everything(&vault.store) == expected(name), "{name}");
    }
}
