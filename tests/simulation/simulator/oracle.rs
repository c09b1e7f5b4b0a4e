//! What must hold beside the values that reads return.

use std::ops::Range;

use lrrc::{Error, RepairOptions, VerifyOptions};

use super::history::{NAMES, Op};
use super::model::{Model, count};
use super::run::Run;
use super::world::World;

/// An object as it is with every node at hand.
#[derive(Debug, PartialEq)]
pub enum Remains {
    /// Its version, and the bytes of it that cannot be read.
    Object(String, Vec<Range<u64>>),
    Absent,
    NoCatalog,
}

impl Run<'_> {
    /// After a repair that calls itself complete the store is healthy, and no write is undecided.
    pub fn check_whole(&mut self) {
        let health = self.store.verify(&VerifyOptions::new()).unwrap();
        assert!(health.is_healthy(), "false success: {health:?}");
        // A file that says it is of another store is left alone, and one may have been swapped in.
        let may_stay = self.impostors != 0 && self.has_met_foreigner;
        assert!(
            health.leftover_files == 0 || may_stay,
            "leftovers after a repair"
        );
        assert!(
            health.notes.is_empty() || !self.is_gentle,
            "{:?}",
            health.notes
        );
        (self.model.old, self.model.harmed, self.model.clones) = (0, 0, 0);
        let mut live = Vec::new();
        for (name, value) in self.check_reads().into_iter().enumerate() {
            let value = value.expect("false success: an object cannot be read");
            live.extend(value.as_ref().map(|content| (NAMES[name], content.len())));
            self.model.acknowledge(name, &value, 0);
        }
        self.has_rotten_packets = false;
        let listing = self.store.list("").unwrap();
        let listed = listing.objects.iter();
        let listed = listed.map(|info| (info.name.to_str().unwrap(), info.size as usize));
        assert!(listing.complete && listed.eq(live.iter().copied()));
        if health.notes.is_empty() && !may_stay {
            self.nodes.world().check_no_litter(live.len());
        }
    }

    /// `verify` and a dry run change nothing, and the margin is true.
    pub fn audit(&mut self) {
        let (steps, away) = (self.nodes.world().steps, self.model.away);
        let health = self.store.verify(&VerifyOptions::new());
        let _forecast = self.store.repair(&RepairOptions::new().dry_run(true));
        assert_eq!(self.nodes.world().steps, steps, "a check changed a node");
        let Some(losses) = health
            .as_ref()
            .ok()
            .and_then(|health| health.bearable_losses)
        else {
            let blind = count(self.model.level()) <= self.model.max_away;
            return assert!(
                blind || !self.model.all_promised(),
                "false alarm: {health:?}"
            );
        };
        let mut gone = away;
        for _ in 0..losses {
            gone |= 1 << self.nodes.world().dice.below(self.model.layout.n());
        }
        for name in NAMES
            .into_iter()
            .filter(|name| self.store.stat(name).is_ok())
            .collect::<Vec<_>>()
        {
            let before = self.store.get(name);
            self.set_away(gone);
            let after = self.store.get(name);
            self.set_away(away);
            let is_same = matches!((&before, &after), (Ok(before), Ok(after)) if before == after);
            assert!(
                is_same,
                "false comfort: {:?} after {health:?}",
                after.map(|bytes| bytes.len())
            );
        }
    }

    /// Each object, and whether the store is bound to stay at the version that it has.
    pub fn remains(&self) -> Vec<(Remains, bool)> {
        let everywhere = Model {
            away: 0,
            ..self.model.clone()
        };
        self.nodes.world().all_seen = true;
        // An open store goes on reading a node that it knew, which a new process may not recognize.
        self.store.nodes().unwrap();
        let remains = NAMES.iter().zip(&self.model.entries).map(|(name, entry)| {
            let remains = match self.store.stat(name) {
                Ok(info) => Remains::Object(
                    info.version,
                    match self.store.get(name) {
                        Ok(_) => Vec::new(),
                        Err(Error::Unrecoverable { ranges, .. }) if !ranges.is_empty() => ranges,
                        Err(_) => Vec::from_iter(Some(0..u64::MAX)),
                    },
                ),
                Err(Error::CatalogLost { .. }) => Remains::NoCatalog,
                Err(_) => Remains::Absent,
            };
            (
                remains,
                entry.possible.len() == 1 && everywhere.knows_last_commit(),
            )
        });
        let remains = remains.collect();
        self.nodes.world().all_seen = false;
        remains
    }

    /// A repair, even one that is cut off, leaves readable every byte that was.
    pub fn check_nothing_destroyed(&self, before: Vec<(Remains, bool)>) {
        for ((before, was_bound), (after, is_bound)) in before.into_iter().zip(self.remains()) {
            let Remains::Object(version, lost) = &before else {
                continue;
            };
            let was_lost =
                |r: &Range<u64>| lost.iter().any(|l| l.start <= r.start && r.end <= l.end);
            let had_nothing = lost.first().is_some_and(|first| first.start == 0) && lost.len() == 1;
            let kept = match &after {
                Remains::Object(now, lost) if now == version => {
                    lost.iter().all(was_lost) || (had_nothing && lost[0].end == u64::MAX)
                }
                _ => !(was_bound && is_bound) || (had_nothing && lost[0].end == u64::MAX),
            };
            assert!(kept, "destroyed by a repair: {before:?} became {after:?}");
        }
    }

    /// Brings every node back and repairs. If that is not enough, what is past the budget is deleted.
    /// The store must then be whole, and bear a power loss and as many lost nodes as its code does.
    pub fn recover(&mut self) {
        self.set_away(0);
        let foreign = self.model.foreign;
        (0..self.model.layout.n())
            .filter(|node| foreign >> node & 1 == 1)
            .for_each(|node| self.wipe(node));
        self.restart();
        if self.gone {
            return;
        }
        let promised = self.model.all_promised();
        self.last_resort(&Op::Rebuild);
        assert!(!promised || self.is_whole(), "a repair left work undone");
        if !self.is_whole() {
            self.check_reads();
            let status = self.store.verify(&VerifyOptions::new().quick(true));
            if matches!(status, Err(Error::CatalogLost { .. })) {
                self.last_resort(&Op::RebuildCatalog);
            }
            self.delete_what_is_lost();
            self.last_resort(&Op::Rebuild);
            assert!(
                self.is_whole(),
                "stuck: deleting what is lost does not help"
            );
        }
        self.lose_power();
        let layout = self.model.layout;
        let mut left = Vec::from_iter(0..layout.n());
        while left.len() > layout.k() {
            let choice = self.nodes.world().dice.below(left.len());
            self.wipe(left.swap_remove(choice));
        }
        self.check_reads();
    }

    fn last_resort(&mut self, op: &Op) {
        self.is_recovering = true;
        self.operate(op, &[]);
        self.show(op);
    }

    fn is_whole(&self) -> bool {
        self.model.level() == self.model.all()
            && self.model.entries.iter().all(|entry| entry.spoiled == 0)
    }

    fn delete_what_is_lost(&mut self) {
        for name in 0..NAMES.len() {
            if !self.model.is_promised(name) {
                self.last_resort(&Op::Delete(name));
            }
        }
        let nameless = self
            .store
            .list("lost+found/")
            .map(|listing| listing.objects);
        for info in nameless.unwrap_or_default() {
            self.store.delete(info.name).unwrap();
        }
    }
}

impl World {
    /// Every node has the same files, and no more shards than there are objects.
    pub fn check_no_litter(&self, objects: usize) {
        let files = self.sites.iter().map(|site| {
            let names = site.drive.objects().into_iter();
            let mut names =
                Vec::from_iter(names.map(|(name, _)| name.replace(".staged", ".shard")));
            // A name that is neither a shard's nor the catalog's is ignored.
            names.retain(|name| {
                let parts = Vec::from_iter(name.split('-'));
                (parts[0] == "00" || parts[0].len() > 2) && parts[1].parse::<u64>().is_ok()
            });
            names.sort();
            names
        });
        let files = Vec::from_iter(files);
        let with = |ending: &str| {
            files[0]
                .iter()
                .filter(|name| name.ends_with(ending))
                .count()
        };
        let is_tidy =
            with(".shard") <= objects && with(".shard") + with(".run") + 1 == files[0].len();
        let is_same = files.iter().all(|names| *names == files[0]);
        assert!(is_tidy && is_same, "litter after a repair: {files:?}");
    }
}
