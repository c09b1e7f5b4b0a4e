//! Judging what an operation answered, and taking it into the model.

use lrrc::{Error, NodeState, NodeStatus, RepairReport, Result};

use super::history::{NAMES, Op};
use super::model::{Model, Set, Value, count};
use super::run::Run;

/// What an operation told its caller.
pub enum Answer {
    /// The values that it wrote in turn, and the nodes that it missed or why it failed.
    Write(Vec<(usize, Value)>, Result<Vec<NodeStatus>>),
    /// A batch found that an object needs no writing. Its value, unless that cannot be read.
    Settled(usize, Option<Value>, Result<Vec<NodeStatus>>),
    /// The nodes that it was to restore, whether it read every byte, and its report.
    Repair(Set, bool, Box<Result<RepairReport>>),
}

/// How an operation went, seen from outside.
pub struct Course {
    /// The model before it. A node that had a mishap may have been heard first.
    pub start: Model,
    /// The same with those nodes counted as away.
    pub seen: Model,
    /// The nodes that it may have gone without.
    pub missing: Set,
    /// The answers of a process that died reached nobody.
    pub dead: bool,
    pub has_committed: bool,
}

fn set_of(nodes: &[NodeStatus]) -> Set {
    nodes.iter().map(|status| 1 << status.node.index()).sum()
}

impl Run<'_> {
    pub fn note(&mut self, op: &Op, answers: Vec<Answer>, mut course: Course) {
        let (overlapping, before) = (answers.len() > 1, self.model.clone());
        for answer in &answers {
            let Answer::Repair(nodes, ..) = answer else {
                continue;
            };
            // A node that is rebuilt from a clone is one too, even while it is unconfirmed.
            let seen = &course.seen;
            if course.start.at_hand() & course.start.clones != 0 && !seen.knows_last_commit() {
                self.model.clones |= course.start.at_hand() & course.start.blank;
            }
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
        let (seen, w) = (&course.seen, course.seen.max_away);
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
                return assert!(count(seen.level()) <= seen.max_away, "a repair was refused");
            }
            Err(Error::CatalogLost { .. }) => {
                let is_excused = !seen.knows_last_commit() || seen.may_have_bare_commit();
                return assert!(is_excused, "a sound catalog is called lost");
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
        let has_migrated = report.lost.is_empty() && count(!restored & seen.all()) <= seen.max_away;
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
