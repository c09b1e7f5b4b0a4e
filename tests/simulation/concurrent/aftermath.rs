//! What must be true of the nodes after an answer, and after the last one.

use lrrc::{RepairOptions, Store, VerifyOptions};

use super::client::{Client, if_found};
use super::journal::Journal;
use super::plan::{Op, Trouble};
use super::run::Run;
use super::shared::Damage;
use crate::simulator::dice::Dice;
use crate::simulator::history::NAMES;
use crate::simulator::node::Nodes;

impl Run {
    /// All that was answered so far must survive a power loss and the loss of a node.
    pub fn check_durability(&self) {
        let layout = self.shared.layout;
        let mut world = self.shared.nodes.world();
        // The first node is the one that a cut-off commit has reached.
        let any_node = world.dice.below(layout.n());
        let mut lost = world.dice.pick(&[any_node, 0]);
        let mut away = Vec::from_iter((0..layout.n()).filter(|&node| world.sites[node].away));
        drop(world);
        let has_witnesses_without_two = layout.n() - 2 > layout.max_away_on(layout.n());
        if let Trouble::WeakNode(node) = self.shared.setting.trouble
            && !has_witnesses_without_two
        {
            lost = node;
        }
        away.push(lost);
        self.check_copy(&away, &Vec::from_iter(0..NAMES.len()));
    }

    /// Reads `names` from a copy of the drives that has lost its power and the nodes `away`.
    fn check_copy(&self, away: &[usize], names: &[usize]) {
        let mut journal = self.shared.journal().clone();
        journal.check_order("not linearizable");
        journal.note_loss();
        let circumstances = format!("after a power loss, without nodes {away:?}");
        let store = self.open_copy(away);
        for &name in names {
            let began = journal.now();
            let content = if_found(store.get(NAMES[name]))
                .unwrap_or_else(|error| panic!("not readable {circumstances}: {error}"));
            let value = content.map(|content| journal.put_with_content(&content));
            journal.add_read(0, name, began, value);
        }
        journal.check_order(&format!("not durable {circumstances}"));
    }

    fn open_copy(&self, away: &[usize]) -> Store {
        let setting = self.shared.setting;
        let mut world = self.shared.nodes.world();
        let drives = world.sites.iter().map(|site| site.drive.clone());
        let copy = Nodes::new(drives.collect(), setting.buckets, 0);
        copy.world().dice = Dice::new(world.dice.below(usize::MAX) as u64);
        copy.world().lose_power();
        for &node in away {
            copy.world().sites[node].away = true;
        }
        let store = copy.open(setting.packet_bytes);
        store.expect("a copy of the store cannot be opened")
    }

    /// Brings every node back, and repairs. The store must then be whole.
    pub fn check_aftermath(&self) {
        self.check_durability();
        let shared = &self.shared;
        shared.trace(format_args!("every node is back"));
        for site in &mut shared.nodes.world().sites {
            site.away = false;
            site.mishap = None;
        }
        let client = Client::start(shared);
        if shared.setting.trouble == Trouble::FullDisks {
            if shared.nodes.world().dice.one_in(2) {
                get_out_of_full_disks(&client);
            }
            shared.nodes.world().make_room();
        }
        let has_kept_files = make_whole(&client, "at the end");
        client.run(&Op::List);
        let present = present_names(&shared.journal());
        if !has_kept_files {
            let extents = present.len() + self.relisted_objects(&client.store);
            shared.nodes.world().check_no_litter(extents);
        }

        let mut away = Vec::from_iter(0..shared.layout.n());
        for _ in 0..shared.layout.k() {
            away.swap_remove(shared.nodes.world().dice.below(away.len()));
        }
        // So few nodes may be unable to tell that a name is absent.
        self.check_copy(&away, &present);
    }

    /// The objects that were written before their commit and may have taken a new version at it, which
    /// a second pack lists.
    fn relisted_objects(&self, store: &Store) -> usize {
        let largest_packed = 64 * self.shared.setting.packet_bytes as u64;
        let objects = store.list("").unwrap().objects;
        let files = self.shared.nodes.world().sites[0].drive.objects();
        let has_own_shard = |version: &str| files.iter().any(|(name, _)| name.contains(version));
        let large = objects.iter().filter(|info| info.size > largest_packed);
        large.filter(|info| !has_own_shard(&info.version)).count() + self.shared.beside_large.get()
    }
}

/// The names that the last listing has found.
fn present_names(journal: &Journal) -> Vec<usize> {
    let listed = journal.entries.iter().rev().take(NAMES.len());
    let present = listed.filter(|entry| !entry.found.allows(None));
    present.map(|entry| entry.name).collect()
}

fn get_out_of_full_disks(client: &Client) {
    for name in 0..NAMES.len() {
        let deleted = client.attempt(&Op::Delete(name));
        deleted.unwrap_or_else(|error| panic!("a delete fails on full disks: {error}"));
    }
    make_whole(client, "on full disks");
}

/// Repairs and checks the store. Returns whether it keeps files that nothing accounts for.
fn make_whole(client: &Client, when: &str) -> bool {
    client.shared.trace(format_args!("a repair {when}"));
    let options = RepairOptions::new().nodes(client.shared.layout.nodes());
    let report = (client.store.repair(&options))
        .unwrap_or_else(|error| panic!("a repair fails {when}: {error}"));
    assert!(report.is_complete(), "work is left {when}: {report:?}");
    let health = (client.store.verify(&VerifyOptions::new()))
        .unwrap_or_else(|error| panic!("a check fails {when}: {error}"));
    assert!(health.is_healthy(), "not healthy {when}: {health:?}");
    assert_eq!(health.leftover_files, 0, "leftovers {when}");
    let may_lack_intents = client.shared.damage.get() > Damage::Kill;
    let notes = health.notes;
    assert!(
        notes.is_empty() || may_lack_intents,
        "notes {when}: {notes:?}"
    );
    !notes.is_empty()
}
