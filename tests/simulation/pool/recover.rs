//! Finishing all that was begun, after which the store must be whole.

use std::collections::BTreeMap;

use lrrc::{Health, MoveOptions, NodeState, VerifyOptions};

use super::client::{AMPLE, Answer, site_of};
use super::draw::LAYOUTS;
use super::history::{Op, Pace, Traits, has, set_of, sites_of};
use super::run::Run;
use crate::simulator::history::{Fault, NAMES};
use crate::simulator::model::Set;

impl Run {
    /// Does what a person would: brings every node back, makes room, repairs, and runs again each
    /// change that `status` shows to be unfinished.
    pub fn recover(&mut self) {
        self.trace(format_args!("RECOVER"));
        for site in 0..self.setting.sites {
            self.set_away(site, false);
            if self.nodes.world().sites[site].foreign {
                self.wipe(site);
            }
            self.nodes.world().sites[site].drive.capacity = None;
        }
        self.clients = [None, None];
        let was_tight = std::mem::take(&mut self.is_tight);
        if self.model.suspects() != 0 || !self.model.is_decided {
            self.repair_all();
        }
        let mut health = self.health(true);
        let mut has_changed = self.remove_nodes_without_location(&health);
        if has_changed {
            health = self.health(true);
        }
        for node in health.nodes.iter().filter(|_| was_tight) {
            if node.capacity.is_some_and(|bytes| bytes < AMPLE) {
                let capacity = Some(AMPLE);
                let site = self.model.site_of[&node.status.node];
                self.insist(&Op::SetNode(
                    site,
                    Traits {
                        zone: None,
                        capacity,
                    },
                ));
            }
        }
        let layout = self.client(0).store.layout();
        // A rebuilt catalog may bring back an empty object of an earlier layout, which only the margin shows.
        let is_short = health.bearable_losses < Some(layout.n() - layout.k());
        let is_mixed = self.model.layouts_in_use.iter().any(|l| *l != layout);
        if health.unconverted_bytes > 0 || is_short || is_mixed {
            let mut texts = LAYOUTS.iter().map(|(text, _)| *text);
            let text = texts
                .find(|text| text.parse().ok() == Some(layout))
                .unwrap();
            self.insist(&Op::Convert(text, Pace::ToTheEnd));
            has_changed = true;
        }
        let leaving = health.nodes.iter();
        let leaving = leaving.filter(|n| n.is_leaving || n.status.state == NodeState::Retired);
        let leaving = set_of(leaving.map(|node| self.model.site_of[&node.status.node]));
        if leaving != 0 {
            self.insist(&Op::Remove(leaving, Pace::ToTheEnd));
            has_changed = true;
        }
        if health.nodes.iter().any(|node| node.zone.is_some()) {
            self.insist(&Op::Rebalance(Pace::ToTheEnd));
            has_changed = true;
        }
        health = self.health(false);
        // A change that ended well leaves nothing, but an earlier one may have, on a node that was away.
        if health.leftover_files > 0 || (has_changed && !health.is_healthy()) {
            self.repair_all();
            health = self.health(false);
        }
        self.check_whole(&health);
    }

    /// A new node that lost its marker, and whose site was then added once more, is nowhere. Removing it
    /// is what `status` advises. Returns whether there was one.
    fn remove_nodes_without_location(&mut self, health: &Health) -> bool {
        let statuses = health.nodes.iter().map(|node| &node.status);
        let nowhere = statuses.filter(|status| {
            status.location.is_empty() && !self.model.site_of.contains_key(&status.node)
        });
        let nodes = Vec::from_iter(nowhere.map(|status| status.node));
        if nodes.is_empty() {
            return false;
        }
        self.model.attempt(&Op::Remove(0, Pace::ToTheEnd));
        let report = self
            .client(0)
            .store
            .remove_nodes(&nodes, &MoveOptions::new());
        assert!(report.unwrap().is_finished, "stuck: removing {nodes:?}");
        self.repair_all();
        true
    }

    pub fn health(&mut self, is_quick: bool) -> Health {
        let health = self
            .client(0)
            .store
            .verify(&VerifyOptions::new().quick(is_quick));
        health.unwrap_or_else(|error| panic!("a check failed: {error}"))
    }

    /// Runs an operation that must succeed and finish.
    pub fn insist(&mut self, op: &Op) {
        self.trace(format_args!("INSIST {op:?}"));
        self.clients[0] = None;
        let reply = self.round_beyond_budget(&[(0, op)], &[], None).pop();
        let is_done = match &reply {
            Some(Some(Ok(Answer::Moved(report)))) => report.is_finished,
            Some(Some(Ok(_))) => true,
            _ => false,
        };
        assert!(is_done, "stuck: {op:?} gave {reply:?}");
    }

    /// Repairs until every member is online. A place that holds the wrong node is emptied, as advised.
    fn repair_all(&mut self) {
        // A change that was never acknowledged may have gone with a node, since the last look.
        self.observe_roster(false);
        self.insist(&Op::Repair);
        if self.model.suspects() == 0 && self.model.is_decided {
            return;
        }
        let statuses = self.client(0).store.nodes().unwrap();
        let is_needed = |state| matches!(state, NodeState::Online | NodeState::Retired);
        let needed = statuses.iter().filter(|status| is_needed(status.state));
        let needed = set_of(needed.filter_map(site_of));
        if statuses.iter().any(|status| !is_needed(status.state)) {
            for site in sites_of(self.model.suspects() & !needed) {
                self.wipe(site);
            }
            let store = self.client(0).store.clone();
            let nodes = statuses.iter().map(|status| status.node);
            store
                .repair(&lrrc::RepairOptions::new().nodes(nodes))
                .unwrap();
        }
        self.model.is_decided = true;
        self.observe_roster(true);
        self.model.restore(self.model.members);
    }

    fn check_whole(&mut self, health: &Health) {
        let unhealthy = Vec::from_iter(health.nodes.iter().filter(|node| !node.is_healthy()));
        assert!(
            health.is_healthy(),
            "not whole at the end: {unhealthy:?} {:?}",
            health.objects
        );
        assert_eq!(health.leftover_files, 0, "leftovers after a repair");
        let layout = self.client(0).store.layout();
        assert!(
            health.bearable_losses >= Some(layout.n() - layout.k())
                && health.unconverted_bytes == 0,
            "short of its margin: {:?} {:?}",
            health.bearable_losses,
            health.notes
        );
        self.model.restore(self.model.members);
        self.model.layouts_in_use = vec![layout];
        // What nothing explains is kept and reported. Without faults, all has its explanation.
        if self.is_gentle || health.notes.is_empty() {
            self.check_no_litter(layout.n());
        }
        let zones = Vec::from_iter(health.nodes.iter().filter_map(|node| node.zone.as_ref()));
        if !zones.is_empty() {
            let zone = self.nodes.world().dice.pick(&zones);
            let nodes = health
                .nodes
                .iter()
                .filter(|node| node.zone.as_ref() == Some(zone));
            self.check_without(set_of(nodes.filter_map(|node| site_of(&node.status))));
        }
    }

    fn check_without(&self, zone: Set) {
        let store = self.open_copy(zone, self.given_sites()).unwrap();
        let mut model = self.model.clone();
        model.away = zone;
        for (name, text) in NAMES.iter().enumerate() {
            model.judge(name, &store.get(text), "without a zone");
        }
    }

    /// Each member has the same catalog, and each extent has `n` shards.
    fn check_no_litter(&self, n: usize) {
        let mut copies = BTreeMap::<String, usize>::new();
        for (index, site) in self.nodes.world().sites.iter().enumerate() {
            let files = site.drive.objects().into_iter();
            for (name, _) in files.filter(|_| has(self.model.members, index)) {
                *copies.entry(name).or_default() += 1;
            }
        }
        // A name that is neither a shard's nor the catalog's is ignored.
        copies.retain(|name, _| {
            let parts = Vec::from_iter(name.split('-'));
            (parts[0] == "00" || parts[0].len() > 2) && parts[1].parse::<u64>().is_ok()
        });
        let members = self.model.members.count_ones() as usize;
        let is_tidy = copies
            .iter()
            .all(|(name, &count)| match name.rsplit('.').next() {
                Some("shard") => count == n,
                Some("commit" | "run") => count == members,
                _ => false,
            });
        assert!(is_tidy, "litter after a repair: {copies:?}");
    }

    /// Deletes the catalog from every node, and rebuilds it from the shards.
    pub fn lose_catalog(&mut self, faults: &[Fault]) {
        // What a clone wrote may have been kept, and may have a higher version.
        if self.has_met_stranger {
            return;
        }
        let is_calm = self.model.suspects() == 0 && self.model.is_decided && !self.is_tight;
        if !is_calm || !self.is_gentle {
            self.recover();
        }
        for site in sites_of(self.model.enrolled) {
            let drive = &mut self.nodes.world().sites[site].drive;
            drive.sync_all();
            let names = drive.objects().into_iter().map(|(name, _)| name);
            names
                .filter(|name| name.starts_with("00-"))
                .for_each(|name| drive.lose(&name));
        }
        // What was deleted may return, and so may a write that was never acknowledged.
        for entry in &mut self.model.entries {
            if entry.possible.contains(&None) {
                entry.possible.clone_from(&entry.past);
            } else {
                let first = entry
                    .past
                    .iter()
                    .position(|value| *value == entry.possible[0]);
                entry.possible = entry.past[first.unwrap()..].to_vec();
            }
        }
        self.clients = [None, None];
        self.is_gentle = false;
        self.outcome.rebuilt_catalogs += 1;
        self.nights
            .iter_mut()
            .for_each(|night| night.is_promised = false);
        if !faults.is_empty() {
            self.run_unjudged(&Op::RebuildCatalog, faults);
        }
        self.insist(&Op::RebuildCatalog);
        self.check_reads();
    }
}
