//! Running the store's operations under faults, and holding it to what it answers.

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

use lrrc::{
    Error, NodeStatus, PutOptions, RepairOptions, RepairReport, Result, Source, VerifyOptions,
};

use super::history::{Fault, Mishap, NAMES, Op};
use super::model::{Model, Set, Value};
use super::run::Run;

/// What an operation told its caller.
enum Answer {
    /// The values that it wrote in turn, and the nodes that it missed or why it failed.
    Write(Vec<(usize, Value)>, Result<Vec<NodeStatus>>),
    /// The nodes that it was to restore, whether it read every byte, and its report.
    Repair(Set, bool, Result<RepairReport>),
}

/// An object's version and the bytes of it that cannot be read, with every node at hand.
type Remains = Option<(String, Vec<Range<u64>>)>;

fn set_of(nodes: &[NodeStatus]) -> Set {
    nodes.iter().map(|status| 1 << status.node.index()).sum()
}

impl Run<'_> {
    pub fn operate(&mut self, op: &Op, faults: &[Fault]) {
        let writes = match op {
            Op::Put(..) | Op::Stream(..) | Op::Delete(_) | Op::Batch(_) | Op::Resume(..) => true,
            Op::Repair | Op::QuickRepair | Op::RepairNode(_) | Op::Rebuild => false,
        };
        let absent = self.model.away | self.model.unmarked;
        let mut at_risk = if writes { absent } else { 0 };
        if !self.may(|model| model.spoil(at_risk)) {
            return;
        }
        let stable = (self.nodes.world().sites.iter()).all(|site| !site.drive.is_at_risk());
        let doubtful = !self.model.all_promised() || !faults.is_empty();
        let before = (!writes && doubtful && stable).then(|| self.remains());

        let mut power_cut = false;
        for &fault in faults {
            let mut world = self.nodes.world();
            match fault {
                Fault::Kill(step) | Fault::PowerCut(step) => {
                    world.last_step = Some(world.steps + step);
                    power_cut = matches!(fault, Fault::PowerCut(_));
                }
                Fault::KillInCommit(files) => world.last_commit = Some(files),
                Fault::At(node, calls, mishap) if self.may(|m| m.spoil(at_risk | 1 << node)) => {
                    world.sites[node].mishap = Some((calls, mishap));
                    at_risk |= 1 << node;
                }
                Fault::At(..) => {}
            }
        }
        let mut answers = Vec::new();
        self.call(op, &mut answers);

        let mut world = self.nodes.world();
        let (mut struck, mut lied) = (0, 0);
        for (index, site) in world.sites.iter_mut().enumerate() {
            site.mishap = None;
            self.model.away |= Set::from(site.away) << index;
            match site.struck.take() {
                Some(Mishap::Torn | Mishap::Lost | Mishap::Misplaced) => lied |= 1 << index,
                mishap => struck |= Set::from(mishap.is_some()) << index,
            }
        }
        let dead = world.dead;
        (world.last_step, world.last_commit) = (None, None);
        drop(world);
        self.outcome.cut_off += usize::from(dead);
        self.model.unmark(lied);
        if struck & self.model.behind != 0
            && answers.iter().any(|a| matches!(a, Answer::Repair(..)))
        {
            // A marker that cannot be read counts as lost.
            self.model.spoil(self.model.all());
        }
        self.note(answers, absent, struck | lied, dead);
        if power_cut {
            self.lose_power();
        } else if dead {
            self.restart();
        }
        if let Some(before) = before.filter(|_| lied == 0 && !self.gone) {
            self.check_nothing_destroyed(before);
        }
    }

    fn call(&self, op: &Op, answers: &mut Vec<Answer>) {
        let (store, options) = (&self.store, PutOptions::new());
        let content = |size: usize| Arc::new(self.nodes.world().dice.bytes(size));
        let repair = |nodes: Set, options: RepairOptions| {
            let deep = !matches!(op, Op::QuickRepair);
            Answer::Repair(nodes, deep, store.repair(&options.quick(!deep)))
        };
        let answer = match *op {
            Op::Put(name, size) => {
                let bytes = content(size);
                let written = store.put(NAMES[name], &*bytes);
                Answer::Write(vec![(name, Some(bytes))], written.map(|w| w.missed))
            }
            Op::Stream(name, size, ref meanwhile) => {
                let (bytes, place) = (content(size), answers.len());
                let mut write = || {
                    let mut writer = store.writer(NAMES[name], &options)?;
                    let written = writer.write_all(&bytes);
                    meanwhile.iter().for_each(|op| self.call(op, answers));
                    written.map_err(|error| error.downcast::<Error>().unwrap())?;
                    writer.finish().map(|written| written.missed)
                };
                // Of two writes that overlap, the one that began later wins.
                let missed = write();
                answers.insert(place, Answer::Write(vec![(name, Some(bytes))], missed));
                return;
            }
            Op::Delete(name) => match store.delete(NAMES[name]) {
                Err(Error::NotFound { .. }) => return,
                deleted => Answer::Write(vec![(name, None)], deleted.map(|d| d.missed)),
            },
            Op::Batch(ref items) => {
                let mut values = Vec::new();
                let mut write = || {
                    let batch = store.batch()?;
                    for &(name, size) in items {
                        values.push((name, size.map(content)));
                        let result = match &values[values.len() - 1].1 {
                            Some(bytes) => {
                                (batch.put(NAMES[name], Source::Bytes(bytes), &options)).map(drop)
                            }
                            None => batch.delete(NAMES[name]),
                        };
                        match result {
                            Err(Error::NotFound { .. }) => drop(values.pop()),
                            result => result?,
                        }
                    }
                    batch.finish().map(|committed| committed.missed)
                };
                let missed = write();
                Answer::Write(values, missed)
            }
            Op::Resume(name, size) => {
                let mut values = Vec::new();
                let mut write = || {
                    let batch = store.batch()?;
                    let settled = batch.settled(NAMES[name])?;
                    // That says nothing of damage, so it is taken at its word only without any.
                    let entry = &self.model.entries[name];
                    let sound = entry.spoiled == 0 && !entry.scattered;
                    match settled.filter(|_| sound).map(|_| store.get(NAMES[name])) {
                        Some(Ok(bytes)) => values.push((name, Some(Arc::new(bytes)))),
                        _ => {
                            let bytes = content(size);
                            values.push((name, Some(Arc::clone(&bytes))));
                            batch.put(NAMES[name], Source::Bytes(&bytes), &options)?;
                        }
                    }
                    batch.finish().map(|committed| committed.missed)
                };
                let missed = write();
                Answer::Write(values, missed)
            }
            Op::Repair | Op::QuickRepair => repair(self.model.all(), RepairOptions::new()),
            Op::RepairNode(node) => {
                let named = store.layout().node(node + 1);
                repair(1 << node, RepairOptions::new().nodes(named))
            }
            Op::Rebuild => {
                let named = store.layout().nodes();
                repair(self.model.all(), RepairOptions::new().nodes(named))
            }
        };
        answers.push(answer);
    }

    /// Takes the answers into the model. `absent` nodes could take no write, `faulty` ones had a
    /// mishap, and the answers of a `dead` process reached nobody.
    fn note(&mut self, answers: Vec<Answer>, absent: Set, faulty: Set, dead: bool) {
        let overlapping = answers.len() > 1;
        let mut seen = self.model.clone();
        seen.away |= faulty;
        // A repair may give a node a new matrix under an open writer, which then leaves it out.
        let mut missing = absent | faulty;
        for answer in &answers {
            if let (true, Answer::Repair(nodes, ..)) = (overlapping, answer) {
                missing |= (seen.entries.iter()).fold(0, |set, entry| set | entry.spoiled & nodes);
            }
        }
        for answer in answers {
            match answer {
                Answer::Write(values, result) => {
                    let must = missing.count_ones() as usize <= seen.layout.max_away();
                    match &result {
                        _ if dead || !seen.all_promised() => {}
                        Ok(missed) => assert_eq!(set_of(missed) & !missing, 0, "{missed:?}"),
                        Err(Error::NodesUnavailable { .. }) if !must => {}
                        Err(error) => panic!("a write was refused: {error}"),
                    }
                    let deleted = values.iter().filter(|(_, value)| value.is_none());
                    let deleted = Vec::from_iter(deleted.map(|&(name, _)| name));
                    for (name, value) in values {
                        self.model.attempt(name, &value, missing);
                        match seen.sound(name) {
                            // Nothing showed the writer the highest counter.
                            0 => self.model.entries[name].spoiled = seen.all(),
                            _ if dead || result.is_err() => {}
                            // A delete under an open writer may come before it or after.
                            _ if overlapping && deleted.contains(&name) => {}
                            _ => self.model.settle(name, &value, missing),
                        }
                    }
                }
                Answer::Repair(nodes, deep, report) if !dead && !overlapping => {
                    self.note_repair(&seen, nodes, deep, report);
                }
                Answer::Repair(..) => {}
            }
        }
    }

    /// `seen` is the model as the repair could rely on it.
    fn note_repair(&mut self, seen: &Model, asked: Set, deep: bool, report: Result<RepairReport>) {
        let report = match report {
            Ok(report) => report,
            Err(Error::Unrecoverable { .. }) => {
                let blind = |name| seen.sound(name) <= seen.layout.max_away();
                return assert!((0..NAMES.len()).all(blind), "a repair was refused");
            }
            Err(error) => panic!("a repair failed oddly: {error}"),
        };
        let unfinished = set_of(&report.unfinished);
        if seen.all_promised() {
            assert!(report.lost.is_empty(), "said to be lost: {:?}", report.lost);
            let excused = seen.away != 0 || unfinished & !seen.unmarked == 0;
            assert!(excused, "left unfinished: {:?}", report.unfinished);
        }
        let restored = asked & !unfinished & !seen.away;
        self.model.unmarked &= !restored;
        if seen.away | self.model.unmarked == 0 && seen.all_promised() {
            self.model.behind &= !restored;
        }
        for name in (0..NAMES.len()).filter(|&name| deep && seen.is_promised(name)) {
            self.model.entries[name].spoiled &= !restored | self.model.behind;
        }
        if deep && restored == seen.all() && report.is_complete() {
            self.check_whole();
        }
    }

    /// After a repair that calls itself complete the store is healthy, and no write is undecided.
    fn check_whole(&mut self) {
        let health = self.store.verify(&VerifyOptions::new()).unwrap();
        assert!(health.is_healthy(), "false success: {health:?}");
        assert_eq!(health.leftover_files, 0, "leftovers after a repair");
        let mut live = Vec::new();
        for (name, value) in self.check_reads().into_iter().enumerate() {
            let value = value.expect("false success: an object cannot be read");
            live.extend(value.as_ref().map(|content| (NAMES[name], content.len())));
            self.model.settle(name, &value, 0);
        }
        (self.model.behind, self.impostors) = (0, 0);
        let listing = self.store.list("").unwrap();
        let listed = listing.objects.iter();
        let listed = listed.map(|info| (info.name.to_str().unwrap(), info.size as usize));
        assert!(listing.complete && listed.eq(live.iter().copied()));
        for site in &self.nodes.world().sites {
            // The marker, and for each object a shard and on a bucket its commit.
            let files = 1 + live.len() * (1 + usize::from(site.bucket));
            let names = site.drive.names.keys();
            assert_eq!(names.len(), files, "litter after a repair: {names:?}");
        }
    }

    pub fn audit(&mut self) {
        let (steps, away) = (self.nodes.world().steps, self.model.away);
        let health = self.store.verify(&VerifyOptions::new()).unwrap();
        let _forecast = self.store.repair(&RepairOptions::new().dry_run(true));
        assert_eq!(self.nodes.world().steps, steps, "a check changed a node");
        let Some(losses) = health.bearable_losses else {
            let blind = self.model.sound(0) <= self.model.layout.max_away();
            return assert!(
                blind || !self.model.all_promised(),
                "false alarm: {health:?}"
            );
        };
        let mut gone = away;
        for _ in 0..losses {
            gone |= 1 << self.nodes.world().dice.below(self.model.layout.n());
        }
        for (name, entry) in NAMES.into_iter().zip(self.model.entries.clone()) {
            if self.store.stat(name).is_ok() && entry.possible.len() == 1 {
                self.set_away(gone);
                let read = self.store.get(name);
                let lost =
                    matches!(read, Err(Error::Unrecoverable { ranges, .. }) if !ranges.is_empty());
                assert!(!lost, "false comfort: {health:?}");
                self.set_away(away);
            }
        }
    }

    fn remains(&self) -> Vec<Remains> {
        self.nodes.world().all_seen = true;
        let remains = NAMES.map(|name| {
            let object = self.store.object(name).ok()?;
            let lost = match object.read_range(..) {
                Err(Error::Unrecoverable { ranges, .. }) => ranges,
                _ => Vec::new(),
            };
            let nothing = lost.first() == Some(&(0..object.info().size));
            let version = object.info().version.clone();
            (!nothing && !self.is_outranked_unseen(&version)).then_some((version, lost))
        });
        self.nodes.world().all_seen = false;
        remains.into()
    }

    /// Whether a node that has lost its marker has committed a later version of the same object. If
    /// it passes for blank, a repair brings that to light, and rightly stops serving this one.
    fn is_outranked_unseen(&self, version: &str) -> bool {
        let sites = &self.nodes.world().sites;
        let counter = |text: &str| text.split('-').next()?.parse::<u64>().ok();
        let mut files = sites.iter().flat_map(|site| site.drive.objects());
        let Some((ours, _)) = files.find(|file| file.0.contains(version)) else {
            return false;
        };
        let unmarked = sites.iter().filter(|site| !site.drive.is_marked());
        unmarked
            .flat_map(|site| site.drive.objects())
            .any(|(name, _)| {
                let later = name.strip_prefix(&ours[..33]).and_then(counter) > counter(version);
                later && !name.ends_with(".staged")
            })
    }

    fn check_nothing_destroyed(&self, before: Vec<Remains>) {
        for (before, after) in before.into_iter().zip(self.remains()) {
            let Some((version, lost)) = &before else {
                continue;
            };
            let was_lost =
                |r: &Range<u64>| lost.iter().any(|l| l.start <= r.start && r.end <= l.end);
            let kept = |(now, lost): &(String, Vec<_>)| now == version && lost.iter().all(was_lost);
            let kept = after.as_ref().is_some_and(kept);
            assert!(kept, "destroyed by a repair: {before:?} became {after:?}");
        }
    }

    /// Brings every node back and repairs. If that is not enough, what is past the budget is deleted.
    /// The store must then be whole, and bear a power loss and as many lost nodes as its code does.
    pub fn recover(&mut self) {
        self.restart();
        self.set_away(0);
        if self.gone {
            return;
        }
        let (promised, whole) = (self.model.all_promised(), |model: &Model| {
            model.entries.iter().all(|entry| entry.spoiled == 0)
        });
        self.operate(&Op::Rebuild, &[]);
        assert!(!promised || whole(&self.model), "a repair left work undone");
        if !whole(&self.model) {
            self.check_reads();
            for name in 0..NAMES.len() {
                if !self.model.is_promised(name) {
                    self.operate(&Op::Delete(name), &[]);
                }
            }
            self.operate(&Op::Rebuild, &[]);
            assert!(
                whole(&self.model),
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
}
