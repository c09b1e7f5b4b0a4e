//! Judging what a round answered, and taking it into the model.

use std::io::ErrorKind;

use lrrc::{Error, MoveReport, NodeState, NodeStatus, RepairReport};

use super::client::{Answer, Task, site_of};
use super::history::{Op, Pace, has, set_of};
use super::round::{Course, Reply};
use super::run::Run;
use crate::simulator::model::{Set, count};

impl Run {
    pub fn judge(&mut self, tasks: &[Task], replies: &[Reply], course: &Course) {
        let changes = tasks.iter().filter(|task| task.op.is_change()).count();
        self.outcome.overlapping += usize::from(changes > 0 && !course.is_alone);
        let (mut has_committed, mut has_failed) = (false, false);
        // A read may have come before the write beside it.
        for reply in replies {
            if let Some(Ok(Answer::Read(reads))) = reply {
                let reads = reads.iter().enumerate();
                reads.for_each(|(name, read)| self.model.judge(name, read, "in a round"));
            }
        }
        for (task, reply) in tasks.iter().zip(replies) {
            match reply {
                Some(Ok(answer)) => {
                    self.note_answer(task, answer, course, changes == 1);
                    has_committed |= is_sure_to_commit(&task.op);
                }
                Some(Err(error)) => check_error(&task.op, error, course),
                None => self.outcome.cut_off += usize::from(task.op.is_change()),
            }
            let has_ended_cleanly = matches!(reply, Some(Ok(_) | Err(Error::InvalidInput { .. })));
            has_failed |= !has_ended_cleanly && !task.op.is_read_only();
        }
        if tasks.iter().all(|task| task.op.is_read_only()) {
            return;
        }
        let is_sure = !has_failed && (has_committed || course.start.is_decided);
        self.model.is_decided = is_sure && !course.has_trouble;
        let is_only_writing = tasks.iter().all(|task| task.op.is_write());
        if !is_only_writing || (is_sure && !course.start.is_decided) {
            self.observe_roster(is_sure);
        }
        if let ([task], [Some(Ok(Answer::Repaired(report)))]) = (tasks, replies) {
            self.note_repair(task, report, course);
        }
        if changes > 0 || has_failed {
            self.probe(has_failed);
        }
    }

    /// `is_only_change` says that no other change of the roster can have come after it.
    fn note_answer(&mut self, task: &Task, answer: &Answer, course: &Course, is_only_change: bool) {
        match answer {
            Answer::Committed(missed) => self.check_missed(missed, course),
            Answer::Absent => {
                let possible = &course.start.entries[task.values[0].0].possible;
                assert!(possible.contains(&None), "vanished: a delete found nothing");
            }
            Answer::Repaired(report) => {
                assert!(
                    report.lost.is_empty() || course.is_outage(),
                    "said to be lost: {:?}",
                    report.lost
                );
            }
            Answer::Moved(report) => self.note_move(&task.op, report, course, is_only_change),
            Answer::Read(_) => {}
        }
        for (name, value) in &task.values {
            self.model.entries[*name].possible = vec![value.clone()];
        }
        match task.op {
            Op::Undo(..) => self.outcome.undone += 1,
            Op::Purge(name) => self
                .nights
                .iter_mut()
                .for_each(|night| night.possible[name] = vec![None]),
            Op::Add(sites, _) if is_only_change => {
                self.outcome.added += count(sites & !course.start.enrolled);
                self.model.newcomers |= sites & !self.model.members;
                self.model.members |= sites;
            }
            Op::SetMaxAway(w) if is_only_change => {
                self.outcome.changes_of_w += usize::from(course.start.max_away != (w..=w));
                self.model.max_away = w..=w;
            }
            _ => {}
        }
    }

    fn check_missed(&self, missed: &[NodeStatus], course: &Course) {
        let sites = missed
            .iter()
            .filter_map(|status| self.model.site_of.get(&status.node));
        let sound = set_of(sites.copied()) & !self.model.suspects();
        let is_excused = |status: &NodeStatus| status.state == NodeState::Retired;
        assert!(
            sound == 0 || (!course.is_alone && missed.iter().any(is_excused)),
            "a write missed a sound node: {missed:?}"
        );
    }

    fn note_move(&mut self, op: &Op, report: &MoveReport, course: &Course, is_only_change: bool) {
        assert!(
            report.unreadable_extents == 0 || course.is_outage(),
            "said to be lost: {report:?}"
        );
        assert!(
            report.is_finished || op.pace() != Some(Pace::ToTheEnd) || !must_succeed(op, course),
            "{op:?} did not finish: {report:?}"
        );
        match *op {
            _ if op.is_read_only() || !is_only_change => {}
            Op::Remove(sites, _) if report.is_finished => {
                let dead = count(sites & course.start.away);
                self.outcome.removed_dead += dead;
                self.outcome.removed_live += count(sites) - dead;
                if dead > *course.start.max_away.end() {
                    self.outcome.removed_beyond_w += dead;
                }
                self.drop_sites(sites);
            }
            Op::Rebalance(_) => self.outcome.rebalanced += report.extents as usize,
            Op::Convert(layout, _) => {
                self.outcome.converted += report.extents as usize;
                self.model.layouts = vec![layout.parse().unwrap()];
                if report.is_finished {
                    self.model.layouts_in_use = self.model.layouts.clone();
                }
            }
            _ => {}
        }
    }

    fn drop_sites(&mut self, sites: Set) {
        self.model.enrolled &= !sites;
        self.model.site_of.retain(|_, site| !has(sites, *site));
        self.list.retain(|&site| !has(sites, site));
    }

    fn note_repair(&mut self, task: &Task, report: &RepairReport, course: &Course) {
        let start = &course.start;
        // A commit that only a node away has may name extents that this repair did not know.
        let knows_all = start.is_decided || start.away & start.enrolled == 0;
        if matches!(task.op, Op::QuickRepair)
            || course.has_trouble
            || !knows_all
            || course.is_outage()
        {
            return;
        }
        let is_restored = |node| report.unfinished.iter().all(|status| status.node != node);
        let restored = task.nodes.iter().filter(|&&node| is_restored(node));
        let sites = restored.filter_map(|node| self.model.site_of.get(node).copied());
        self.model.restore(set_of(sites) & !start.away);
    }

    /// Holds the store's roster against the model's, which takes it over if it `is_certain`.
    pub fn observe_roster(&mut self, is_certain: bool) {
        self.trace(format_args!("ROSTER"));
        self.nodes.world().all_seen = true;
        let store = self.start_client().store;
        let (statuses, settings) = (store.nodes().unwrap(), store.settings().unwrap());
        self.nodes.world().all_seen = false;
        self.trace(format_args!("{settings:?} {statuses:?}"));
        assert!(
            self.model.max_away.contains(&settings.max_away)
                && self.model.layouts.contains(&settings.layout),
            "a setting has turned back: {settings:?}"
        );
        self.follow_nodes(&statuses);
        self.last_seen = statuses.iter().map(|status| status.node).collect();

        let model = &mut self.model;
        let known_sites = statuses.iter().filter_map(|s| model.site_of.get(&s.node));
        let adding = model.adding & !set_of(known_sites.copied());
        let mut sites = Vec::new();
        for status in &statuses {
            let is_marked = status.state == NodeState::Online;
            let known = model.site_of.get(&status.node).copied();
            // A new node that has lost its marker may be at any site that was being added.
            let found = site_of(status).filter(|&site| is_marked && has(adding, site));
            assert!(
                known.is_some() || adding != 0,
                "a node that was removed is in the roster again: {status}"
            );
            match known.or(found) {
                Some(site) => sites.push((status, site)),
                None => return model.is_decided = false,
            }
        }
        let is_member = |(status, _): &&(&NodeStatus, usize)| status.state != NodeState::Retired;
        let members = set_of(sites.iter().filter(is_member).map(|&(_, site)| site));
        assert!(
            model.members & !members == 0,
            "a member has left the roster: {statuses:?}"
        );
        if is_certain {
            let enrolled = set_of(sites.iter().map(|&(_, site)| site));
            model.site_of = sites
                .iter()
                .map(|&(status, site)| (status.node, site))
                .collect();
            model.newcomers |= members & !model.members;
            (model.members, model.enrolled) = (members, enrolled);
            model.max_away = settings.max_away..=settings.max_away;
            model.adding = 0;
            model.layouts = vec![settings.layout];
            if model.is_decided {
                model.highest_max_away = settings.max_away;
                model.newcomers = 0;
            }
        }
    }

    /// A node that was blank or had lost its marker may have been rebuilt at another site of the list.
    fn follow_nodes(&mut self, statuses: &[NodeStatus]) {
        let is_marked =
            |s: &&NodeStatus| matches!(s.state, NodeState::Online | NodeState::Unconfirmed);
        for status in statuses.iter().filter(is_marked) {
            let Some(new) = site_of(status) else { continue };
            let known = self.model.site_of.get(&status.node).copied();
            let Some(old) = known.or_else(|| self.model.first_site_of_new_node_at(new, statuses))
            else {
                continue;
            };
            if old == new {
                continue;
            }
            let model = &mut self.model;
            assert!(
                has(model.spoiled, old),
                "a sound node was rebuilt elsewhere: {status}"
            );
            for site in model.site_of.values_mut() {
                *site = if *site == new { old } else { *site };
            }
            model.site_of.insert(status.node, new);
            for set in [&mut model.members, &mut model.enrolled] {
                if has(*set, old) != has(*set, new) {
                    *set ^= 1 << old | 1 << new;
                }
            }
            model.harm(1 << old | 1 << new);
            // Its old copy would be a second node with its number.
            self.nodes.world().sites[old].copy = None;
            self.nodes.world().sites[new].copy = None;
            self.add_to_list(new);
            self.clients = [None, None];
        }
    }
}

/// Whether its success leaves the current commit on a quorum, past any that was cut off.
fn is_sure_to_commit(op: &Op) -> bool {
    !op.is_read_only() && !op.is_repair() && !matches!(op, Op::Rebalance(_) | Op::Undo(..))
}

fn must_succeed(op: &Op, course: &Course) -> bool {
    let start = &course.start;
    let suspects = start.suspects();
    let is_bearable = match *op {
        _ if suspects == 0 => true,
        _ if !start.is_decided => false,
        _ if op.is_write() => {
            count(suspects) <= *start.max_away.start() && count(suspects) < start.margin()
        }
        Op::Remove(sites, _) => {
            suspects & !(sites & start.away) == 0
                && 2 * count(start.members & !sites) > count(start.members)
        }
        _ => false,
    };
    is_bearable && course.is_alone && !course.has_trouble && !course.is_outage()
}

fn check_error(op: &Op, error: &Error, course: &Course) {
    let is_excused = match error {
        Error::InvalidInput { .. } => !op.is_write(),
        Error::Cancelled => matches!(op.pace(), Some(Pace::Cancelled(_))),
        Error::Locked { .. } => !course.is_alone,
        Error::NodesUnavailable { .. } => !must_succeed(op, course),
        Error::Io { cause, .. } if cause.kind() == ErrorKind::StorageFull => {
            !must_succeed(op, course)
        }
        Error::Io { .. } => matches!(op, Op::Add(..)) && !must_succeed(op, course),
        Error::Unrecoverable { .. } | Error::CatalogLost { .. } => course.is_outage(),
        _ => false,
    };
    assert!(is_excused, "{op:?} was refused: {error}");
}
