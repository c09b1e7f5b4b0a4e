//! One removal, rebalance or conversion: its time, and its report so far.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use super::options::{MoveOptions, MoveReport};
use crate::shard::{ExtentId, Version};
use crate::store::catalog::{Scope, View};
use crate::store::check::Inventory;
use crate::store::cluster::Wait;
use crate::store::error::Result;
use crate::store::extent::{Intent, Traffic};
use crate::store::read::Reading;
use crate::store::status::one_per_node;
use crate::store::write::Writing;
use crate::sync::Unpoisoned;

pub(super) struct MoveJob<'a> {
    pub writing: &'a Writing,
    deadline: Option<Instant>,
    has_begun: AtomicBool,
    pub traffic: Arc<Traffic>,
    /// The extents that were tried and could not be read, and are not tried again.
    pub unreadable: BTreeSet<ExtentId>,
    pub report: MoveReport,
}

impl<'a> MoveJob<'a> {
    pub fn new(writing: &'a Writing, options: &MoveOptions) -> Self {
        let deadline = options
            .time_limit
            .and_then(|limit| Instant::now().checked_add(limit));
        Self {
            writing,
            deadline,
            has_begun: AtomicBool::new(false),
            traffic: Arc::default(),
            unreadable: BTreeSet::new(),
            report: MoveReport::default(),
        }
    }

    /// However short its time, a job does one extent.
    pub fn is_out_of_time(&self) -> bool {
        self.has_begun.load(Relaxed) && self.deadline.is_some_and(|end| Instant::now() >= end)
    }

    /// Whether there is time for another extent, which then counts as begun.
    pub fn begin_extent(&self) -> bool {
        let has_time = !self.is_out_of_time();
        self.has_begun.store(true, Relaxed);
        has_time
    }

    /// The store as it is now.
    pub fn reading(&self) -> Result<Arc<Reading>> {
        let Writing { catalog, meter, .. } = self.writing;
        let view = catalog.survey(Scope::Everything)?.checked()?;
        Ok(Reading::new(catalog, meter, view))
    }

    /// Waits, as for the lock, until no write is under way that placed its extents by an earlier roster.
    /// Returns false, and says so in the report, if one still is.
    pub fn wait_for_older_writes(&mut self) -> Result<bool> {
        let Writing { catalog, meter, .. } = self.writing;
        let mut wait = Wait::since(&catalog.nodes, Instant::now());
        while self.has_older_writes()? {
            if wait.is_over() {
                let note = "a write that began before this change is still under way; run this again when it has ended";
                self.report.notes.push(note.into());
                return Ok(false);
            }
            wait.pause(meter)?;
        }
        Ok(true)
    }

    pub fn has_older_writes(&self) -> Result<bool> {
        let view = self.writing.catalog.survey_with_writers(Scope::Nothing)?;
        Ok(has_older_writes(&view))
    }

    /// Whether every extent has a file on each of its nodes.
    pub fn has_full_redundancy(&self) -> Result<bool> {
        self.reading()?.look_up(|view| {
            let nodes = Vec::from_iter(view.cluster.enrolled().map(|member| member.id));
            Ok(Inventory::take(view, &nodes)?.lacking.is_empty())
        })
    }

    /// The report of a dry run.
    pub fn forecast(mut self, extents: u64, bytes: u64) -> Result<MoveReport> {
        self.report.extents = extents;
        self.report.bytes_written = bytes;
        self.report.bytes_left = bytes;
        self.report.is_finished = extents == 0;
        self.finish()
    }

    pub fn finish(mut self) -> Result<MoveReport> {
        if !self.unreadable.is_empty() {
            // An extent that a writer retired while it was being read is no loss.
            let reading = self.reading()?;
            let is_retired =
                |extent| matches!(reading.look_up(|view| view.extent(extent)), Ok(None));
            self.unreadable.retain(|&extent| !is_retired(extent));
        }
        let has_full_redundancy = self.has_full_redundancy()?;
        let mut missed = self.report.missed;
        missed.extend(self.writing.catalog.survey(Scope::Nothing)?.cluster.away());
        let mut missed = one_per_node(missed);
        let roster = self.writing.catalog.nodes.last_roster();
        missed.retain(|status| roster.is_member(status.node));
        let bytes_transferred = self.traffic.sent.unpoisoned().values().sum();
        Ok(MoveReport {
            bytes_read: self.traffic.read.load(Relaxed),
            bytes_transferred,
            unreadable_extents: self.unreadable.len() as u64,
            has_full_redundancy,
            missed,
            ..self.report
        })
    }
}

/// Whether a write is under way that placed its extents by an earlier roster.
pub(super) fn has_older_writes(view: &View) -> bool {
    let is_older =
        |intent: &Version| *Intent::counters_of(*intent).start() < view.cluster.roster.epoch;
    view.head.live_intents().iter().any(is_older)
}
