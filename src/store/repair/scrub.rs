//! Reading every packet from the disks, without the lock, beginning where the last scrub stopped.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::job::{Job, Repairer};
use super::mend::DueExtent;
use crate::code::NodeId;
use crate::shard::{ExtentId, ExtentRecord, ScrubPosition, ScrubRecord};
use crate::store::catalog::View;
use crate::store::check::{Inspector, WHOLE, read_scrub_record, write_scrub_record};
use crate::store::cluster::{Member, Unclaimed};
use crate::store::error::{Error, Result};
use crate::store::extent::{Access, OpenExtent};
use crate::store::progress::Meter;
use crate::store::read::{Problem, ProblemKind, Reading};
use crate::sync::Unpoisoned;

/// A long extent is read in segments of this much content, so that a scrub can stop within it.
const SEGMENT: u64 = 256 << 20;
/// How long a scrub reads before it heals what it has found and notes how far it has come.
const PAUSE_AFTER: Duration = Duration::from_secs(60);

struct Segment {
    extent: ExtentId,
    record: ExtentRecord,
    content: Range<u64>,
}

impl Segment {
    fn position(&self) -> ScrubPosition {
        ScrubPosition {
            extent: self.extent,
            offset: self.content.start,
        }
    }
}

/// Orders nodes by how far their scrubs have come: by the end of the last, and then by where the next begins.
fn progress(record: &ScrubRecord) -> (u64, Option<ScrubPosition>) {
    (record.finished, record.next)
}

pub(super) struct Scrub<'a> {
    job: &'a Job<'a>,
    reading: &'a Arc<Reading>,
    /// The nodes as the scrub began.
    view: View,
    deadline: Option<Instant>,
    /// The extents that need mending, each with the content in which it has bad packets.
    troubled: Mutex<BTreeMap<ExtentId, Range<u64>>>,
    /// The first segment that has not been read. `None` is the start of the store.
    next: Option<ScrubPosition>,
    /// However short its time, a scrub reads something.
    has_read: bool,
    has_passed_end: bool,
    last_pause: Instant,
}

impl<'a> Scrub<'a> {
    pub fn run(job: &'a Job<'a>, reading: &'a Arc<Reading>) -> Result<()> {
        let mut scrub = Self {
            job,
            reading,
            view: reading.view(),
            deadline: job
                .options
                .time_limit
                .and_then(|limit| Instant::now().checked_add(limit)),
            troubled: Mutex::default(),
            next: None,
            has_read: false,
            has_passed_end: false,
            last_pause: Instant::now(),
        };
        let start = if job.options.is_whole_scrub() {
            scrub.longest_unread()
        } else {
            None
        };
        scrub.next = start;
        let outcome = scrub.go_round(start);
        job.drop_targets(&scrub.view.cluster, |member| {
            job.options.dry_run || member.readable().is_some()
        });
        match outcome {
            Ok(is_finished) => {
                job.tally().report.scrub_finished = is_finished;
                scrub.pause(job.meter)
            }
            Err(error) => {
                // What was found and not healed must be read again.
                let troubled = std::mem::take(&mut *scrub.troubled.unpoisoned());
                if troubled.is_empty() && matches!(error, Error::Cancelled) {
                    let _ = scrub.pause(&Meter::default());
                }
                Err(error)
            }
        }
    }

    /// Where the scrubs of the target that is furthest behind have got to.
    fn longest_unread(&self) -> Option<ScrubPosition> {
        let cluster = &self.view.cluster;
        let mut targets = self.job.tally().targets.clone();
        targets.retain(|node| !self.job.tally().unrecorded.contains(node));
        let workers = &cluster.nodes.workers;
        let records = workers.ask(targets, |node| read_scrub_record(cluster.member(node)));
        let (_, next) = records.iter().map(progress).min()?;
        next
    }

    /// Reads from `start` to the end, and from the beginning to `start`. Returns false if time ran out.
    fn go_round(&mut self, start: Option<ScrubPosition>) -> Result<bool> {
        if !self.read_between(start, None)? {
            return Ok(false);
        }
        self.next = None;
        self.has_passed_end = true;
        if start.is_some() && !self.read_between(None, start)? {
            return Ok(false);
        }
        // Having been all the way round, the next scrub may as well begin at the beginning.
        self.next = None;
        Ok(true)
    }

    fn read_between(
        &mut self,
        from: Option<ScrubPosition>,
        to: Option<ScrubPosition>,
    ) -> Result<bool> {
        let is_within = |at: ScrubPosition| Some(at) >= from && to.is_none_or(|to| at < to);
        let selection = &self.job.options.selection;
        for page in selection.extents(self.reading, from.map(|at| at.extent))? {
            let page = page?;
            if let (Some((first, _)), Some(to)) = (page.first(), to)
                && first.disk_order() > to.extent.disk_order()
            {
                break;
            }
            let segments = page
                .into_iter()
                .flat_map(|(extent, record)| self.segments(extent, record));
            let segments = Vec::from_iter(segments.filter(|segment| is_within(segment.position())));
            let mut rest = &segments[..];
            while let Some(first) = rest.first() {
                self.next = Some(first.position());
                if self.has_read && self.deadline.is_some_and(|end| Instant::now() >= end) {
                    return Ok(false);
                }
                if self.last_pause.elapsed() >= PAUSE_AFTER {
                    match self.pause(self.job.meter) {
                        // Another repair is at work. What has been found waits for the next pause.
                        Err(Error::Locked { .. }) => self.last_pause = Instant::now(),
                        outcome => outcome?,
                    }
                }
                let (read, outcome) = self.read_some(rest);
                rest = &rest[read..];
                self.next = rest.first().map(Segment::position).or(self.next);
                outcome?;
                self.has_read = true;
            }
        }
        Ok(true)
    }

    fn segments(
        &self,
        extent: ExtentId,
        record: ExtentRecord,
    ) -> impl Iterator<Item = Segment> + use<> {
        let is_one_piece = self.job.options.quick || record.lost;
        let count = if is_one_piece {
            1
        } else {
            record.length.div_ceil(SEGMENT).max(1)
        };
        (0..count).map(move |index| {
            let end = if index + 1 == count {
                WHOLE.end
            } else {
                (index + 1) * SEGMENT
            };
            let content = index * SEGMENT..end;
            Segment {
                extent,
                record: record.clone(),
                content,
            }
        })
    }

    /// Reads one segment, and more until a pause or the deadline is due. Returns how many of the
    /// first ones have been read.
    fn read_some(&self, segments: &[Segment]) -> (usize, Result<()>) {
        let cluster = &self.view.cluster;
        let inspector = Inspector::new(cluster, self.job.meter);
        let next_pause = self.last_pause + PAUSE_AFTER;
        let end = self
            .deadline
            .map_or(next_pause, |deadline| deadline.min(next_pause));
        let done = Vec::from_iter(segments.iter().map(|_| AtomicBool::new(false)));
        let threads = cluster.nodes.extent_threads().on_slow_disks(1);
        let outcome = threads.for_each(0..segments.len(), |index| {
            if index == 0 || Instant::now() < end {
                self.read(&inspector, &segments[index])?;
                done[index].store(true, Relaxed);
            }
            self.job.meter.advance(0)
        });
        let read = done.iter().take_while(|done| done.load(Relaxed)).count();
        (read, outcome)
    }

    fn read(&self, inspector: &Inspector<'_>, segment: &Segment) -> Result<()> {
        let job = self.job;
        let id = segment.extent;
        let roster = &self.view.cluster.roster;
        let placement = roster.placement(&segment.record);
        if !roster.enrols_all(placement) {
            // It has been written or moved since the scrub began, to a node that is new.
            return Ok(());
        }
        let due: Vec<NodeId> = {
            let tally = job.tally();
            let attempted = tally.attempted.get(&id).map_or(&[][..], Vec::as_slice);
            let is_due = |node: &NodeId| placement.has(*node) && !attempted.contains(node);
            tally.targets.iter().copied().filter(is_due).collect()
        };
        let is_elsewhere = roster.is_pool && !job.options.nodes.is_empty();
        if due.is_empty() && (is_elsewhere || job.tally().attempted.contains_key(&id)) {
            return Ok(());
        }
        let is_deep = !job.options.quick || segment.record.lost;
        let access = Access::for_check(!is_deep);
        let extent = OpenExtent::open(&self.view.cluster, id, placement, access, &job.traffic)?;
        let is_read = |node| is_deep && (due.contains(&node) || segment.record.lost);
        let health = inspector
            .inspect(&extent, &segment.content, is_read)?
            .health;
        let needs_work = |problem: &Problem| {
            let is_refused = extent.refused.contains(&problem.node);
            due.contains(&problem.node) && (problem.kind != ProblemKind::Unavailable || is_refused)
        };
        if health.problems.iter().any(needs_work) {
            let mut troubled = self.troubled.unpoisoned();
            let content = troubled.entry(id).or_insert(segment.content.clone());
            *content =
                content.start.min(segment.content.start)..content.end.max(segment.content.end);
        } else if health.is_lost() {
            job.note_lost(id, health.clone(), Vec::new());
        }
        if segment.record.lost && !health.is_lost() {
            job.tally().regained.push(id);
        }
        Ok(())
    }

    /// Mends what has been found, and notes on each node how far the scrub has come.
    fn pause(&mut self, meter: &Meter) -> Result<()> {
        let job = self.job;
        let is_idle = self.troubled.unpoisoned().is_empty() && job.tally().healed.is_empty();
        if is_idle && !self.job.options.is_whole_scrub() {
            return Ok(());
        }
        let outcome = if job.options.dry_run {
            Repairer::new(job, self.view.clone()).forecast_mending(self.take_troubled())
        } else {
            self.mend_and_record(meter)
        };
        match outcome {
            // The next scrub only reads a little again.
            Err(Error::Locked { .. }) if is_idle => return Ok(()),
            outcome => outcome?,
        }
        self.has_passed_end = false;
        self.last_pause = Instant::now();
        Ok(())
    }

    fn take_troubled(&self) -> impl Iterator<Item = DueExtent> + Send + use<> {
        let is_deep = !self.job.options.quick;
        let troubled = std::mem::take(&mut *self.troubled.unpoisoned());
        troubled
            .into_iter()
            .map(move |(extent, content)| DueExtent {
                extent,
                suspect: is_deep.then_some(content),
                is_lacking: false,
                is_undecided: false,
            })
    }

    fn mend_and_record(&self, meter: &Meter) -> Result<()> {
        let job = self.job;
        let mut claims = job.claim(meter)?;
        let mut session = job.session(meter)?;
        let _hold = session.hold(&mut claims, Unclaimed::KeepLock);
        let repairer = Repairer::new(job, session.view().clone());
        drop(session);
        if repairer.view.cluster.codes() != self.view.cluster.codes() {
            job.plans.forget();
        }
        let troubled = self.troubled.unpoisoned().clone();
        if let Err(error) = repairer.mend_all(self.take_troubled()) {
            // What could not be installed for another process's lock waits for the next pause.
            *self.troubled.unpoisoned() = troubled;
            return Err(error);
        }
        self.record(&repairer);
        Ok(())
    }

    fn record(&self, repairer: &Repairer<'_>) {
        let healed = std::mem::take(&mut self.job.tally().healed);
        let now = self.job.catalog.nodes.options.seconds_now();
        let workers = &self.job.catalog.nodes.workers;
        workers.wait_for(repairer.targets(), |member| {
            let healed = healed.get(&member.id).copied().unwrap_or(0);
            let mut record = read_scrub_record(member);
            record.packets_healed = record.packets_healed.saturating_add(healed);
            record.healed_since = record.healed_since.saturating_add(healed);
            if self.job.options.is_whole_scrub() {
                record.next = self.next;
                if self.has_passed_end {
                    record.finished = now;
                    record.healed_by_last = std::mem::take(&mut record.healed_since);
                }
            }
            if healed > 0 || self.job.options.is_whole_scrub() {
                repairer.write_record(member, record);
            }
        });
    }
}

impl Repairer<'_> {
    /// Finds the targets whose scrub record is behind and cannot be written, by writing it again.
    /// Such a node must not hold back every later scrub.
    pub fn find_nodes_without_scrub_record(&self) {
        if !self.job.options.is_whole_scrub() {
            return;
        }
        let workers = &self.job.catalog.nodes.workers;
        let records = workers.ask(self.targets(), |member| (member, read_scrub_record(member)));

        let furthest = records.iter().map(|(_, record)| progress(record)).max();
        let behind = records
            .into_iter()
            .filter(|(_, record)| Some(progress(record)) < furthest);
        workers.wait_for(behind, |(member, record)| self.write_record(member, record));
    }

    /// No data depends on the record, so a node that has no room for it is none the worse.
    fn write_record(&self, member: &Member, record: ScrubRecord) {
        // A record that a power loss tears only starts the next scrub over, unless it has a count.
        let sync = self.job.catalog.nodes.options.sync && record.packets_healed > 0;
        let Some(node) = member.writable() else {
            return;
        };
        let Err(error) = write_scrub_record(node, record, sync) else {
            return;
        };
        let mut tally = self.job.tally();
        if !tally.unrecorded.contains(&member.id) {
            tally.unrecorded.push(member.id);
            let note = format!(
                "node {} cannot note how far the scrub has come: {error}",
                member.id
            );
            tally.report.notes.push(note);
        }
    }
}
