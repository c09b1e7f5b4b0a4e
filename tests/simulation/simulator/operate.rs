//! Running the store's operations under faults.

use std::io::Write;
use std::sync::Arc;

use lrrc::{Batch, Error, RepairOptions, Result, Source};

use super::answer::{Answer, Course};
use super::history::{Fault, Mishap, NAMES, Op};
use super::model::Set;
use super::run::Run;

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
        seen.half_heard = (struck | lied) & start.at_hand() & !start.level();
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
                    // Until then its commit may be on one node only, which can still go.
                    let missed = batch.finish().map(|committed| committed.missed);
                    let value = store.get(NAMES[name]).ok();
                    Answer::Settled(name, value.map(|bytes| Some(Arc::new(bytes))), missed)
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
}
