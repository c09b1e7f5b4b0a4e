//! Running the store's operations under faults, and taking its answers into the model.

use std::io::Write;
use std::sync::Arc;

use lrrc::{Batch, Error, NodeState, NodeStatus, RepairOptions, RepairReport, Result, Source};

use super::history::{Fault, Mishap, NAMES, Op};
use super::model::{Model, Set, Value, count};
use super::run::Run;

/// What an operation told its caller.
enum Answer {
    /// The values that it wrote in turn, and the nodes that it missed or why it failed.
    Write(Vec<(usize, Value)>, Result<Vec<NodeStatus>>),
    /// A batch found that an object needs no writing. Its value, unless that cannot be read.
    Settled(usize, Option<Value>, Result<Vec<NodeStatus>>),
    /// The nodes that it was to restore, whether it read every byte, and its report.
    Repair(Set, bool, Box<Result<RepairReport>>),
}

/// How an operation went, seen from outside.
struct Course {
    /// The model before it. A node that had a mishap may have been heard first.
    start: Model,
    /// The same with those nodes counted as away.
    seen: Model,
    /// The nodes that it may have gone without.
    missing: Set,
    /// The answers of a process that died reached nobody.
    dead: bool,
    has_committed: bool,
}

fn set_of(nodes: &[NodeStatus]) -> Set {
    nodes.iter().map(|status| 1 << status.node.index()).sum()
}

impl Run<'_> {
    pub fn operate(&mut self, op: &Op, faults: &[Fault]) {
        let writes = matches!(
            op,
            Op::Put(..) | Op::Stream(..) | Op::Delete(_) | Op::Batch(_) | Op::Resume(..)
        );
        let absent = self.model.absent();
        if !self.may(|model| model.spoil(absent)) {
            return;
        }
        let stable = (self.nodes.world().sites.iter()).all(|site| !site.drive.is_at_risk());
        let doubtful = !self.model.all_promised() || !faults.is_empty();
        let mut before = (!writes && doubtful && stable).then(|| self.remains());
        if matches!(op, Op::RebuildCatalog) && !self.is_gentle {
            // It takes the highest version that any extent has, be that a clone's.
            (before.iter_mut().flatten()).for_each(|(_, is_bound)| *is_bound = false);
        }

        let start = self.model.clone();
        let power_cut = self.arm(faults, absent);
        let (mut answers, commits) = (Vec::new(), self.nodes.world().commits);
        self.call(op, &mut answers);
        let (struck, lied, dead) = self.disarm();
        self.outcome.cut_off += usize::from(dead);
        self.model.unmark(lied);
        self.has_rotten_packets |= lied != 0;
        self.is_gentle &= lied | struck == 0;

        let mut seen = self.model.clone();
        seen.away |= struck | lied;
        let has_committed = self.nodes.world().commits > commits;
        let missing = absent | struck | lied;
        self.note(
            op,
            answers,
            Course {
                start,
                seen,
                missing,
                dead,
                has_committed,
            },
        );
        if power_cut {
            self.lose_power();
        } else if dead {
            self.restart();
        }
        if let Some(before) = before.filter(|_| lied == 0 && !self.gone) {
            self.check_nothing_destroyed(before);
        }
    }

    /// Returns whether the power is to go.
    fn arm(&self, faults: &[Fault], mut at_risk: Set) -> bool {
        let (mut world, mut power_cut) = (self.nodes.world(), false);
        for &fault in faults {
            match fault {
                Fault::Kill(step) | Fault::PowerCut(step) => {
                    world.last_step = Some(world.steps + step);
                    power_cut = matches!(fault, Fault::PowerCut(_));
                }
                Fault::KillInCommit(files) => world.last_commit = Some(files),
                Fault::At(node, calls, mishap) if self.may(|m| m.harm(at_risk | 1 << node)) => {
                    world.sites[node].mishap = Some((calls, mishap));
                    at_risk |= 1 << node;
                }
                Fault::At(..) => {}
            }
        }
        power_cut
    }

    /// The nodes that refused a call, those that lied of one, and whether the process died.
    fn disarm(&mut self) -> (Set, Set, bool) {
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
        (world.last_step, world.last_commit) = (None, None);
        (struck, lied, world.dead)
    }

    fn content(&self, size: usize) -> Arc<Vec<u8>> {
        Arc::new(self.nodes.world().dice.bytes(size))
    }

    fn call(&self, op: &Op, answers: &mut Vec<Answer>) {
        let (store, options) = (&self.store, self.put_options());
        let repair = |nodes: Set, options: RepairOptions| {
            let deep = !matches!(op, Op::QuickRepair);
            Answer::Repair(nodes, deep, store.repair(&options.quick(!deep)).into())
        };
        let answer = match *op {
            Op::Put(name, size) => {
                let bytes = self.content(size);
                let written = store.put_with(NAMES[name], Source::Bytes(&bytes), &options);
                Answer::Write(vec![(name, Some(bytes))], written.map(|w| w.missed))
            }
            Op::Stream(name, size, ref meanwhile) => {
                let (bytes, place) = (self.content(size), answers.len());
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
            Op::Batch(ref items) => self.batch(store.batch(), items),
            Op::Resume(name, size) => match store.batch() {
                Ok(batch) if matches!(batch.settled(NAMES[name]), Ok(Some(_))) => {
                    let value = store
                        .get(NAMES[name])
                        .ok()
                        .map(|bytes| Some(Arc::new(bytes)));
                    Answer::Settled(
                        name,
                        value,
                        batch.finish().map(|committed| committed.missed),
                    )
                }
                batch => self.batch(batch, &[(name, Some(size))]),
            },
            Op::Repair | Op::QuickRepair => repair(self.model.all(), RepairOptions::new()),
            Op::RepairNode(node) => repair(
                1 << node,
                RepairOptions::new().nodes(store.layout().node(node + 1)),
            ),
            Op::Rebuild | Op::RebuildCatalog => {
                let options = RepairOptions::new().nodes(store.layout().nodes());
                repair(
                    self.model.all(),
                    options.rebuild_catalog(matches!(op, Op::RebuildCatalog)),
                )
            }
        };
        answers.push(answer);
    }

    fn batch(&self, batch: Result<Batch>, items: &[(usize, Option<usize>)]) -> Answer {
        let mut values = Vec::new();
        let missed = batch.and_then(|batch| {
            for &(name, size) in items {
                values.push((name, size.map(|size| self.content(size))));
                let result = match &values[values.len() - 1].1 {
                    Some(bytes) => batch
                        .put(NAMES[name], Source::Bytes(bytes), &self.put_options())
                        .map(drop),
                    None => batch.delete(NAMES[name]),
                };
                match result {
                    Err(Error::NotFound { .. }) => drop(values.pop()),
                    result => result?,
                }
            }
            batch.finish().map(|committed| committed.missed)
        });
        Answer::Write(values, missed)
    }

    fn note(&mut self, op: &Op, answers: Vec<Answer>, mut course: Course) {
        let (overlapping, before) = (answers.len() > 1, self.model.clone());
        for answer in &answers {
            let Answer::Repair(nodes, ..) = answer else {
                continue;
            };
            if course.start.may_decide() {
                self.model.blank &= !course.start.at_hand();
            }
            // It may give a node a new matrix under an open writer, which then leaves it out.
            if overlapping {
                course.missing |=
                    (before.entries.iter()).fold(0, |set, entry| set | entry.spoiled & nodes);
            }
        }
        if course.has_committed {
            self.model.old |= course.missing;
        }
        // Each node that had a mishap may or may not have been heard.
        let struck = course.seen.away & !course.start.away;
        let mut heard = (0..=struck)
            .filter(|unheard| unheard & !struck == 0)
            .map(|unheard| Model {
                away: course.start.away | unheard,
                ..course.start.clone()
            });
        if heard.any(|model| !model.knows_last_commit() && model.may_decide())
            || (!course.seen.knows_last_commit() && before.may_decide())
        {
            self.fork();
        }
        if matches!(op, Op::RebuildCatalog) {
            self.allow_returns(&course.seen);
        }
        for answer in answers {
            match answer {
                Answer::Write(values, result) => {
                    self.note_write(values, &result, overlapping, &course)
                }
                Answer::Settled(name, value, result) => {
                    self.note_settled(name, value, &result, &course)
                }
                Answer::Repair(nodes, deep, report) if !course.dead && !overlapping => {
                    self.note_repair(
                        &course.seen,
                        nodes,
                        deep,
                        *report,
                        matches!(op, Op::RebuildCatalog),
                    );
                }
                Answer::Repair(..) => {}
            }
        }
    }

    /// The store may have gone on from an earlier commit than the last. Whatever has that is now a
    /// clone, and each object is what it was at some time until it is written again.
    fn fork(&mut self) {
        self.model.clones = self.model.all() & !self.model.blank;
        self.saved
            .iter_mut()
            .for_each(|saved| saved.is_clone = true);
        (0..NAMES.len()).for_each(|name| self.model.forget(name));
    }

    /// A rebuilt catalog may bring back what was deleted, and what was kept for want of evidence.
    fn allow_returns(&mut self, seen: &Model) {
        for name in 0..NAMES.len() {
            let entry = &seen.entries[name];
            let may_return =
                entry.possible.contains(&None) || !self.is_gentle || !seen.is_promised(name);
            if may_return && entry.past != [None] {
                self.model.forget(name);
            }
        }
        // It does not list the commits of the nodes that were away, which may pass for a clone's.
        self.model.clones |= seen.away | seen.foreign;
        self.saved
            .iter_mut()
            .for_each(|saved| saved.is_clone = true);
    }

    /// Checks that a write was made if it had to be, and returns the nodes that it says it missed.
    fn check_write(&self, result: &Result<Vec<NodeStatus>>, course: &Course) -> Option<Set> {
        let (seen, w) = (&course.seen, course.seen.layout.max_away());
        let witnesses = seen.at_hand() & !seen.harmed & !course.missing;
        let must = count(course.missing) <= w && count(witnesses) > w;
        match result {
            _ if course.dead || !seen.all_promised() => {}
            Ok(missed) => assert_eq!(set_of(missed) & !course.missing, 0, "{missed:?}"),
            Err(Error::NodesUnavailable { .. }) if !must => {}
            Err(error) => panic!("a write was refused: {error}"),
        }
        let missed = set_of(result.as_ref().ok().filter(|_| !course.dead)?);
        assert_eq!(
            self.model.blank & !missed,
            0,
            "a node that is no witness counted towards a write"
        );
        Some(missed)
    }

    fn note_write(
        &mut self,
        values: Vec<(usize, Value)>,
        result: &Result<Vec<NodeStatus>>,
        overlapping: bool,
        course: &Course,
    ) {
        let has_changed = !values.is_empty();
        let missed = self.check_write(result, course);
        let deleted = values.iter().filter(|(_, value)| value.is_none());
        let deleted = Vec::from_iter(deleted.map(|&(name, _)| name));
        for (name, value) in values {
            let lacking = course.missing | missed.unwrap_or(0);
            self.model.attempt(name, &value, lacking);
            // A delete under an open writer may come before it or after.
            if missed.is_some() && !(overlapping && deleted.contains(&name)) {
                self.model.acknowledge(name, &value, lacking);
            }
        }
        if let Some(missed) = missed.filter(|_| has_changed) {
            self.model.old = missed
                | course.missing & self.model.old
                | if overlapping { course.missing } else { 0 };
            self.model.clones &= missed | course.missing;
        }
    }

    fn note_settled(
        &mut self,
        name: usize,
        value: Option<Value>,
        result: &Result<Vec<NodeStatus>>,
        course: &Course,
    ) {
        if self.check_write(result, course).is_none() {
            return;
        }
        let is_calm = course.seen.away == self.model.away && !self.has_rotten_packets;
        assert!(
            value.is_some() || !is_calm,
            "object {name} is called settled and cannot be read"
        );
        if let Some(value) = value.filter(|_| course.seen.away == self.model.away) {
            let entry = &mut self.model.entries[name];
            assert!(
                entry.possible.contains(&value),
                "an earlier value is called settled"
            );
            (entry.possible, entry.spoiled) = (vec![value], entry.spoiled | course.missing);
            self.model.old |= course.missing;
        }
    }

    /// `seen` is the model as the repair could rely on it.
    fn note_repair(
        &mut self,
        seen: &Model,
        asked: Set,
        deep: bool,
        report: Result<RepairReport>,
        is_new_catalog: bool,
    ) {
        if self.is_traced {
            println!("{report:?}");
        }
        let report = match report {
            Ok(report) => report,
            Err(Error::Unrecoverable { .. }) => {
                return assert!(
                    count(seen.level()) <= seen.layout.max_away(),
                    "a repair was refused"
                );
            }
            Err(Error::CatalogLost { .. }) => {
                return assert!(!seen.knows_last_commit(), "a sound catalog is called lost");
            }
            // It needs a quorum, and a store that has been migrated.
            Err(Error::NodesUnavailable { .. } | Error::InvalidInput { .. }) if is_new_catalog => {
                return;
            }
            Err(error) => panic!("a repair failed oddly: {error}"),
        };
        let unfinished = set_of(&report.unfinished);
        let is_promised = seen.all_promised() && self.model.all_promised();
        if is_promised {
            assert!(report.lost.is_empty(), "said to be lost: {:?}", report.lost);
            let excused = seen.away != 0 || unfinished & !seen.absent() == 0;
            assert!(excused, "left unfinished: {:?}", report.unfinished);
        }
        let mut online = self.store.nodes().unwrap();
        online.retain(|status| status.state == NodeState::Online);
        let restored = asked & !unfinished & !seen.away & set_of(&online);
        self.model.unmarked &= !restored;
        assert_eq!(
            self.model.blank & restored,
            0,
            "a node was confirmed without witnesses"
        );
        // Until it is migrated, a node knows only of the objects that it has a shard of.
        let has_migrated =
            report.lost.is_empty() && count(!restored & seen.all()) <= seen.layout.max_away();
        if seen.knows_last_commit() && (has_migrated || !seen.format_1) {
            for set in [
                &mut self.model.old,
                &mut self.model.harmed,
                &mut self.model.clones,
            ] {
                *set &= !restored;
            }
        }
        let is_mended = |&name: &usize| {
            deep && seen.is_promised(name) && self.model.entries[name].spoiled != seen.all()
        };
        for name in Vec::from_iter((0..NAMES.len()).filter(is_mended)) {
            self.model.entries[name].spoiled &= !restored;
        }
        if deep && restored == seen.all() && report.is_complete() {
            self.check_whole();
        }
    }
}
