//! Changing the roster. `docs/reliability.md` says why no two quorums can miss each other meanwhile.

use std::sync::Arc;

use super::protocol::Outcome;
use super::session::Session;
use super::state::{Catalog, mark_diverged};
use crate::shard::{FORMAT, Roster};
use crate::store::cluster::config::{self, Config};
use crate::store::cluster::{Cluster, Member};
use crate::store::error::{Error, Result};
use crate::store::extent::Intent;
use crate::store::progress::Meter;

impl<'a> Session<'a> {
    /// Locks nodes that are enough to know the current commit. They need be no quorum, since the
    /// change may be to do without the others.
    pub fn open_for_roster(catalog: &'a Catalog, meter: &Meter) -> Result<Self> {
        let session = Self::lock(catalog, meter)?;
        if !session.view.head.is_stored() {
            drop(session);
            return Self::open(catalog, meter);
        }
        session.view.unless_overtaken(session.view.check())?;
        if !session.view.is_complete() {
            session.cluster().check_quorum(false)?;
            return Err(session.cluster().too_few(None));
        }
        Ok(session)
    }

    /// Commits `roster` if it differs from the present one. Otherwise it only makes sure that the
    /// present one is durable.
    pub fn change_roster_if_other(&mut self, roster: Roster, meter: &Meter) -> Result<Outcome> {
        if roster != *self.cluster().roster {
            return self.change_roster(roster, meter);
        }
        self.cluster().check_quorum(false)?;
        self.begin().commit_unless_idle()
    }

    /// Commits `roster` in the place of the present one, under the rules of both. The session then
    /// has the new members. After an error it must not be used again.
    pub fn change_roster(&mut self, mut roster: Roster, meter: &Meter) -> Result<Outcome> {
        let nodes = &self.catalog.nodes;
        let old = self.view.clone();
        // The epoch tells the writes that are under way from those that begin under the new roster.
        let live_intents = old.head.live_intents().iter();
        let first_counters = live_intents.map(|&intent| *Intent::counters_of(intent).start());
        let highest_begun = first_counters.fold(old.cluster.roster.epoch.max(1), u64::max);
        self.catalog.counters.pass(highest_begun);
        roster.epoch = self.catalog.counters.next_version()?.counter;
        roster.former = old.cluster.roster.former.clone();
        if old.head.is_settled(&old.cluster) {
            roster.former.clear();
        }
        let rule = old.cluster.roster.rule();
        if rule != roster.rule() && !roster.former.contains(&rule) {
            roster.former.push(rule);
        }
        if roster.former.len() > Roster::MAX_FORMER {
            return Err(Error::invalid(
                "too many changes of members were cut off in a row; run `lrrc repair STORE` first",
            ));
        }

        // The old members stay locked for as long as `old` lives.
        let roster = Arc::new(roster);
        let mut cluster =
            Cluster::locked(nodes, Some(&roster), &self.turn, Member::is_online, meter)?;
        mark_diverged(&mut cluster, old.head.diverged());
        cluster.check_quorum(false)?;
        if let Some(directory) = &nodes.directory {
            match Config::raise_format(directory, FORMAT, nodes.options.sync) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
                raised => raised.map_err(Error::io(format!("write {}", config::FILE)))?,
            }
        }
        self.view = self.catalog.view_through(cluster, Arc::clone(&old.head));
        let mut transaction = self.begin();
        transaction.changes_roster();
        if old.cluster.roster.keep.is_zero() && !roster.keep.is_zero() {
            transaction.begin_history();
        }
        let outcome = transaction.commit()?;
        nodes.note_roster(&roster);
        if old.cluster.roster.is_implied() {
            nodes.notify(format!(
                "the store now has format {FORMAT}, with no content copied; \
                 earlier releases of lrrc will refuse it"
            ));
        }
        Ok(outcome)
    }
}
