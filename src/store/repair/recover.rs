//! Making a new catalog of what the extents say that they hold.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Mutex;

use super::job::Job;
use super::level::pass_lost_commits;
use crate::node::Node;
use crate::shard::{Entry, ExtentId, ExtentRecord, Name, Piece, Version};
use crate::store::catalog::{Basis, Session, View, tabulate};
use crate::store::check::Inventory;
use crate::store::cluster::Member;
use crate::store::error::{Error, Result};
use crate::store::extent::{Access, OpenExtent};
use crate::sync::Unpoisoned;

/// An extent, by its own account.
struct Account {
    extent: ExtentId,
    record: ExtentRecord,
    can_decode: bool,
    /// `None` if it has lost its metadata or its index.
    entries: Option<Vec<Entry>>,
}

impl Job<'_> {
    pub fn recover_catalog(&self, session: &Session) -> Result<()> {
        session.cluster.check_quorum(false)?;
        let view = session.view();
        if view.head.basis == Basis::Format1 {
            return Err(Error::invalid(
                "a store of format 1 has no catalog to rebuild; run a plain `repair`",
            ));
        }
        let has_witnesses = has_witnesses(&view);
        if !has_witnesses && !view.cluster.all_writable() {
            return Err(Error::needs_all(view.cluster.missed()));
        }
        if view.cluster.nodes.options.sync {
            // What a killed writer left may be in memory only, and is about to be named by a commit.
            view.cluster.sync_with(Node::sync_all);
        }
        let accounts = self.read_accounts(&view)?;
        let dead = known_dead(&view);
        let mut transaction = session.begin_in_doubt()?;
        let base = transaction.base().clone();
        let mut records: HashMap<_, _> = accounts.iter().map(|a| (a.extent, a.record)).collect();
        let mut entries = latest_entries(&accounts);
        // What can still be read of the old catalog knows more: tags, and where content has moved to.
        for entry in base.entries(&[], &[]).map_while(Result::ok) {
            let is_later = |found: &Entry| {
                let is_dead = found
                    .pieces
                    .iter()
                    .any(|piece| dead.contains(&piece.extent));
                found.version > entry.version && !is_dead
            };
            if !entries.get(entry.name()).is_some_and(is_later) {
                entries.insert(entry.name().clone(), entry);
            }
        }
        for (extent, old) in base.extents(None).map_while(Result::ok) {
            records
                .entry(extent)
                .or_insert(ExtentRecord::new(old.pack, old.length));
        }
        let versions = entries.values().map(|entry| entry.version);
        let highest = versions.chain(
            accounts
                .iter()
                .filter(|a| a.entries.is_some())
                .map(|a| a.extent.version),
        );
        self.catalog
            .drafts
            .pass(highest.max().unwrap_or_default().counter);

        let count = entries.len();
        let is_unread = |a: &&Account| a.entries.is_none() && !dead.contains(&a.extent);
        let unread = accounts.iter().filter(is_unread);
        let unread = Vec::from_iter(unread.map(|account| account.extent.version.counter));
        let record = |piece: &Piece| {
            records
                .get(&piece.extent)
                .copied()
                .unwrap_or(ExtentRecord::new(false, piece.range().end))
        };
        transaction.start_from(tabulate(self.catalog.nodes.id, entries, record));
        unread
            .iter()
            .for_each(|&counter| transaction.doubt(counter..counter.saturating_add(1)));
        if !has_witnesses {
            pass_lost_commits(&mut transaction, &self.catalog.drafts);
        }
        transaction.commit()?;
        let notes = &mut self.tally().report.notes;
        notes.push(format!(
            "rebuilt the catalog from the extents; objects in it: {count}. Some that had been \
             deleted or replaced may be among them"
        ));
        notes.extend((!unread.is_empty()).then(|| {
            format!(
                "{} extents do not say what they hold, and are kept as they are",
                unread.len()
            )
        }));
        Ok(())
    }

    fn read_accounts(&self, view: &View) -> Result<Vec<Account>> {
        let cluster = &view.cluster;
        let files = cluster.extent_files("");
        let is_ours = |node| !view.head.diverged.contains(node);
        let shards = files
            .iter()
            .filter(|(file, node)| file.role.holds_packets() && is_ours(node));
        let mut extents = Vec::from_iter(shards.map(|(file, _)| file.extent));
        extents.dedup();
        extents.retain(|extent| !self.catalog.drafts.is_open(extent.version));
        let accounts = Mutex::new(Vec::new());
        cluster
            .nodes
            .extent_crew()
            .for_each(extents.into_iter(), |extent| {
                let set = OpenExtent::open(cluster, extent, Access::Cached, &self.traffic)?.set;
                let entries = set
                    .as_ref()
                    .map(|set| set.entries(cluster.nodes.workers.off_pool()));
                let entries = entries.transpose()?.flatten();
                let pieces = entries.iter().flatten().flat_map(|entry| &entry.pieces);
                let length = pieces
                    .filter(|p| p.extent == extent)
                    .map(|p| p.range().end)
                    .max();
                accounts.unpoisoned().push(Account {
                    extent,
                    record: ExtentRecord::new(
                        set.as_ref().is_some_and(|s| s.manifest.pack),
                        length.unwrap_or(0),
                    ),
                    can_decode: set.is_some_and(|set| set.can_decode()),
                    entries,
                });
                self.meter.advance(0)
            })?;
        cluster.refusal().map_or(Ok(()), Err)?;
        Ok(std::mem::take(&mut *accounts.unpoisoned()))
    }
}

/// Whether some node at hand has had a part in every write, whatever has become of its catalog.
fn has_witnesses(view: &View) -> bool {
    let is_witness = |m: &&Member| m.is_confirmed() && !view.head.diverged.contains(&m.id);
    view.cluster.readable().filter(is_witness).count() > view.cluster.layout().max_away()
}

/// The extents that the old catalog shows to be dead, if it is sound after all.
fn known_dead(view: &View) -> BTreeSet<ExtentId> {
    let inventory = view.is_complete().then(|| Inventory::take(view, &[]));
    let mut strays = inventory.and_then(Result::ok).unwrap_or_default().strays;
    strays.retain(|stray| stray.is_accounted_for(view));
    strays.iter().map(|stray| stray.file.extent).collect()
}

/// The highest version of each name whose extents are all there. One that was moved is in two
/// packs, of which the later is taken.
fn latest_entries(accounts: &[Account]) -> BTreeMap<Name, Entry> {
    let decodes: HashMap<_, _> = accounts.iter().map(|a| (a.extent, a.can_decode)).collect();
    let mut latest: BTreeMap<Name, ((Version, Version), &Entry)> = BTreeMap::new();
    for account in accounts {
        let is_there = |entry: &&Entry| {
            entry
                .pieces
                .iter()
                .all(|p| decodes.get(&p.extent) == Some(&true))
        };
        for entry in account.entries.iter().flatten().filter(is_there) {
            let age = (entry.version, account.extent.version);
            if latest
                .get(entry.name())
                .is_none_or(|(other, _)| *other < age)
            {
                latest.insert(entry.name().clone(), (age, entry));
            }
        }
    }
    latest
        .into_iter()
        .map(|(name, (_, entry))| (name, entry.clone()))
        .collect()
}
