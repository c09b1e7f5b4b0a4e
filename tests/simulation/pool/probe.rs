//! Trying what is on the drives, on copies that lose their power and some of their nodes.

use lrrc::{Store, VerifyOptions};

use super::client::Client;
use super::history::{has, set_of, sites_of};
use super::run::Run;
use crate::simulator::dice::Dice;
use crate::simulator::history::NAMES;
use crate::simulator::model::{Set, count};
use crate::simulator::node::Nodes;

impl Run {
    pub fn probe(&self, was_cut_off: bool) {
        if count(self.model.suspects()) <= self.model.margin() {
            self.probe_margin();
        }
        if was_cut_off && self.model.is_within_budget() {
            self.probe_every_extent();
        }
        self.probe_few_nodes();
    }

    /// A loss of some nodes can miss the one extent that is short of a shard, and a check cannot.
    fn probe_every_extent(&self) {
        let store = self.open_copy(self.model.away, self.given_sites()).unwrap();
        let health = store.verify(&VerifyOptions::new().quick(true)).unwrap();
        let promised = self.model.margin() - count(self.model.suspects());
        for object in &health.objects {
            assert!(
                object.bearable_losses >= Some(promised),
                "a margin has fallen below {promised}: {object:?}"
            );
        }
    }

    /// Loses nodes until, with the suspects, they are all that the layouts in use can bear.
    pub fn probe_margin(&self) {
        let mut model = self.model.clone();
        while count(model.suspects()) < model.margin() {
            let sound = Vec::from_iter(sites_of(model.enrolled & !model.suspects()));
            model.away |= 1 << self.nodes.world().dice.pick(&sound);
        }
        // A few nodes can be outvoted by as many that are behind.
        if !model.has_witnesses() || self.nodes.world().dice.one_in(2) {
            model.away |= model.suspects();
        }
        // One node of another store would tie with the last of this one, as docs/reliability.md states.
        if count(model.enrolled & !model.suspects()) == 1 {
            let world = self.nodes.world();
            let sites = world.sites.iter().enumerate();
            model.away |= set_of(
                sites
                    .filter(|(_, site)| site.foreign)
                    .map(|(index, _)| index),
            );
        }
        let circumstances = format!("without sites {:?}", Vec::from_iter(sites_of(model.away)));
        let store = self.open_copy(model.away, self.given_sites());
        let store = store.unwrap_or_else(|error| panic!("no store {circumstances}: {error}"));
        for (name, entry) in model.entries.iter().enumerate() {
            if entry.past != [None] {
                model.judge(name, &store.get(NAMES[name]), &circumstances);
            }
        }
        if let Some(night) = self.some_night().filter(|_| model.has_witnesses()) {
            self.judge_night(&store, &model, &self.nights[night]);
        }
    }

    /// Keeps only the nodes that have missed some change, removed ones too. They must not take
    /// themselves for enough to say what the store holds, or how many nodes a write may miss.
    fn probe_few_nodes(&self) {
        let model = &self.model;
        let kept = model.spoiled & !model.harmed;
        // Removed nodes alone can be read as the store once was, as docs/reliability.md states.
        if kept & model.members == 0 || count(kept) < 2 {
            return;
        }
        let Ok(store) = self.open_copy(!kept, sites_of(kept).collect()) else {
            return;
        };
        let Some(listing) = store.list("").ok().filter(|listing| listing.complete) else {
            return;
        };
        let sites = Vec::from_iter(sites_of(kept));
        for (name, entry) in NAMES.iter().zip(&model.entries) {
            let mut objects = listing.objects.iter();
            let listed = objects.find(|info| info.name.as_bytes() == name.as_bytes());
            let size = listed.map(|info| info.size as usize);
            let mut sizes = entry.possible.iter().map(|v| v.as_ref().map(|v| v.len()));
            assert!(
                sizes.any(|possible| possible == size),
                "sites {sites:?} alone call an old listing complete"
            );
        }
        let settings = store.settings().unwrap();
        let nodes = store.nodes().unwrap();
        let is_listed = |node| nodes.iter().any(|status| status.node == node);
        let mut members = model
            .site_of
            .iter()
            .filter(|(_, site)| has(model.members & !model.adding, **site));
        assert!(
            model.max_away.contains(&settings.max_away)
                && members.all(|(&node, _)| is_listed(node)),
            "sites {sites:?} alone are sure of an old roster: {settings:?}"
        );
    }

    pub fn open_copy(&self, away: Set, list: Vec<usize>) -> lrrc::Result<Store> {
        let mut world = self.nodes.world();
        let drives = world.sites.iter().map(|site| site.drive.clone());
        let copy = Nodes::new(drives.collect(), self.setting.buckets, 0);
        let mut copied = copy.world();
        copied.dice = Dice::new(world.dice.below(usize::MAX) as u64);
        copied.lose_power();
        for (index, site) in copied.sites.iter_mut().enumerate() {
            site.away = has(away, index);
        }
        drop((copied, world));
        Ok(Client::start(&copy, &self.setting, &self.clock, &list)?.store)
    }
}
