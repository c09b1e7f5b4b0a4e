//! The events that take more than one call to set up: clones, strangers and outages.

use super::client::Client;
use super::history::{Op, has};
use super::run::Run;
use crate::simulator::history::{Fault, NAMES};
use crate::simulator::model::Set;
use crate::simulator::node::Nodes;

impl Run {
    pub fn replace_with_clone(&mut self, site: usize, op: &Op) {
        let clones_max_away = match *op {
            Op::SetMaxAway(w) => w,
            _ => 0,
        }
        .max(self.model.highest_max_away);
        let is_outvoted = self.may(|model| {
            model.clones_max_away = clones_max_away;
            model.harm(1 << site);
        });
        // One that has removed this store's nodes may be beyond outvoting, as docs/reliability.md states.
        let is_possible = !matches!(op, Op::Remove(..)) && self.has_its_nodes(op);
        let is_calm = self.model.suspects() == 0 && self.model.is_decided;
        if self.has_met_stranger || !is_outvoted || !is_possible || !is_calm {
            return;
        }
        let (model, nights) = (self.model.clone(), self.nights.clone());
        let task = self.task(0, op, &model);
        (self.model, self.nights) = (model, nights);
        let drives = Vec::from_iter(self.nodes.world().sites.iter().map(|s| s.drive.clone()));
        let clone = Nodes::new(drives, self.setting.buckets, self.other_process());
        let every_site = Vec::from_iter(0..self.setting.sites);
        // A clone that refuses is a plain copy.
        let _ = Client::start(&clone, &self.setting, &self.clock, &every_site)
            .and_then(|c| c.run(&task));
        if self.harm(site) {
            self.model.clones_max_away = clones_max_away;
            self.take_drive(site, &clone);
        }
    }

    pub fn replace_with_foreign(&mut self, site: usize) {
        if self.has_met_stranger || !self.harm(site) {
            return;
        }
        let drives = vec![Default::default(); self.setting.sites];
        let other = Nodes::new(drives, 0, self.other_process());
        let layout = self.setting.layout.parse().unwrap();
        let store = other.start(|options, nodes| options.create_nodes(layout, nodes));
        store.unwrap().put(NAMES[0], "foreign").unwrap();
        self.take_drive(site, &other);
        self.nodes.world().sites[site].foreign = true;
    }

    fn other_process(&self) -> u64 {
        self.nodes.world().process << 32 | 1 << 31
    }

    fn take_drive(&mut self, site: usize, other: &Nodes) {
        let mut drive = other.world().sites[site].drive.clone();
        drive.sync_all();
        self.nodes.world().sites[site].drive = drive;
        self.has_met_stranger = true;
    }

    /// No node is harmed, so nothing may be lost once all are back.
    pub fn suffer(&mut self, outages: &[(Set, Op, Vec<Fault>)]) {
        if self.model.suspects() != 0 || !self.model.is_decided || self.has_met_stranger {
            self.recover();
        }
        let list = self.list.clone();
        for (away, op, faults) in outages {
            (0..self.setting.sites).for_each(|site| self.set_away(site, has(*away, site)));
            // Each side goes by the list that it had.
            list.iter().for_each(|&site| self.add_to_list(site));
            let opens =
                Client::start(&self.nodes, &self.setting, &self.clock, &self.given_sites()).is_ok();
            if !opens || !self.has_its_nodes(op) {
                continue;
            }
            self.clients = [None, None];
            self.outcome.outages += usize::from(!self.model.is_within_budget());
            self.trace(format_args!("OUTAGE of {away:b}"));
            self.round_beyond_budget(&[(0, op)], faults, None);
        }
        self.recover();
    }
}
