//! The health of a store, or of some of its objects.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use super::health::{Health, NodeHealth};
use super::inspect::{ExtentHealth, Inspector, WHOLE};
use super::inventory::{Inventory, Stray};
use super::scrubs::read_scrub_record;
use super::selection::{Selection, object_health};
use super::sharing::Sharing;
use crate::code::NodeId;
use crate::shard::{CatalogFile, Entry, ExtentId, Key, Name, Role, RunInfo};
use crate::store::catalog::{Basis, Catalog, Scope, View};
use crate::store::cluster::Member;
use crate::store::error::Result;
use crate::store::extent::{Access, OpenExtent, Traffic};
use crate::store::progress::Meter;
use crate::store::read::{ProblemKind, Reading};
use crate::store::status::NodeState;
use crate::sync::Unpoisoned;

/// What [`Store::verify`](crate::Store::verify) looks at. By default, every byte of every object.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct VerifyOptions {
    selection: Selection,
    quick: bool,
}

impl VerifyOptions {
    /// Everything.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only this object, and any others named by further calls.
    pub fn object(mut self, name: impl AsRef<[u8]>) -> Self {
        self.selection.names.push(name.as_ref().to_vec());
        self
    }

    /// The same for the objects whose names begin with `prefix`.
    pub fn prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.selection.prefixes.push(prefix.as_ref().to_vec());
        self
    }

    /// Reads the catalog, metadata and file sizes only, and so misses damage inside packets.
    pub fn quick(mut self, quick: bool) -> Self {
        self.quick = quick;
        self
    }
}

pub(in crate::store) fn verify(
    catalog: &Arc<Catalog>,
    meter: &Meter,
    options: &VerifyOptions,
) -> Result<Health> {
    let view = catalog.survey(Scope::Everything)?;
    // With no node at all there is still the state of each to tell.
    let has_nodes = view.cluster.readable().next().is_some();
    let view = if has_nodes { view.checked()? } else { view };
    let mut verifier = Verifier {
        reading: Reading::new(catalog, meter, view.clone()),
        access: Access::for_check(options.quick),
        health: empty_health(&view),
        view,
        options,
    };
    let unsound = verifier.view.unsound_runs(verifier.access, &[]);
    let troubled = verifier.extents()?;
    verifier.objects(&troubled)?;
    verifier.catalog(&unsound)?;
    verifier.finish()
}

struct Verifier<'a> {
    options: &'a VerifyOptions,
    /// The nodes and the commit as the check began. `reading` may have to move on from that.
    view: View,
    reading: Arc<Reading>,
    access: Access,
    health: Health,
}

impl Verifier<'_> {
    fn node(&mut self, node: NodeId) -> &mut NodeHealth {
        &mut self.health.nodes[node.index()]
    }

    fn limit_margin(&mut self, losses: Option<usize>) {
        self.health.bearable_losses = self.health.bearable_losses.min(losses);
    }

    /// Returns the extents that have a problem.
    fn extents(&mut self) -> Result<BTreeMap<ExtentId, ExtentHealth>> {
        let (cluster, meter) = (&self.view.cluster, &self.reading.meter);
        let (inspector, traffic) = (Inspector::new(cluster, meter), Arc::new(Traffic::default()));
        let found = Mutex::new((BTreeMap::new(), &mut self.health));
        for page in self.options.selection.extents(&self.reading, None)? {
            cluster
                .nodes
                .extent_crew()
                .for_each(page?.into_iter(), |(id, record)| {
                    let extent = OpenExtent::open(cluster, id, self.access, &traffic)?;
                    // What a repair has found lost inside packets stays lost until the packets say otherwise.
                    let is_read = |_| !self.options.quick || record.lost;
                    let mut found_here = inspector.inspect(&extent, &WHOLE, is_read)?.health;
                    if let Some(version) = self.view.head.lagging.half_committed.get(&id) {
                        found_here.add_uncommitted(version);
                    }
                    let (troubled, health) = &mut *found.unpoisoned();
                    for shard in extent.set.iter().flat_map(|set| &set.shards) {
                        health.nodes[shard.node.index()].used_bytes += shard.file.size();
                    }
                    let losses = found_here.margin.bearable_losses;
                    match found_here.problems.is_empty() && !found_here.is_lost() {
                        true => health.bearable_losses = health.bearable_losses.min(Some(losses)),
                        false => _ = troubled.insert(id, found_here),
                    }
                    meter.advance(0)
                })?;
        }
        let (troubled, health) = &mut *found.unpoisoned();
        health.bytes_read = traffic.read.load(Relaxed);
        Ok(std::mem::take(troubled))
    }

    fn objects(&mut self, troubled: &BTreeMap<ExtentId, ExtentHealth>) -> Result<()> {
        // A writer may have retired some of those meanwhile, and then they are no loss.
        if !troubled.is_empty() && self.view.head.basis == Basis::Stored {
            self.reading.refresh(&self.view)?;
        }
        let (reading, selection) = (Arc::clone(&self.reading), &self.options.selection);
        selection.for_each_entry(&reading, |entry| self.add_object(&entry, troubled))?;
        self.health.objects.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(())
    }

    fn add_object(&mut self, entry: &Entry, troubled: &BTreeMap<ExtentId, ExtentHealth>) {
        self.health.objects_checked += 1;
        self.health.content_bytes += entry.size();
        let layout = self.view.cluster.layout();
        let Some(mut object) = object_health(entry, troubled, layout.n() - layout.k()) else {
            return;
        };
        self.limit_margin(object.bearable_losses);
        for problem in &mut object.problems {
            if problem.kind == ProblemKind::Missing
                && self.view.is_stale_on(problem.node, entry.name())
            {
                problem.kind = ProblemKind::Stale;
            }
            let node = self.node(problem.node);
            match problem.kind {
                ProblemKind::Missing => node.missing += 1,
                ProblemKind::Stale => node.stale += 1,
                ProblemKind::Damaged => node.damaged += 1,
                ProblemKind::Uncommitted => node.uncommitted += 1,
                ProblemKind::Unavailable => {}
            }
        }
        self.health.objects.push(object);
    }

    /// Adds each node's copy of the catalog, of which the `unsound` runs are known already.
    fn catalog(&mut self, unsound: &[Vec<RunInfo>]) -> Result<()> {
        let view = self.view.clone();
        let (head, at_hand) = (&view.head, Vec::from_iter(view.cluster.readable()));
        for member in at_hand.iter().filter(|m| m.state != NodeState::Diverged) {
            self.add_holding(member, &unsound[member.id.index()]);
        }
        self.limit_margin(Some(head.spare));
        if head.basis == Basis::Stored {
            let holders = at_hand
                .iter()
                .filter(|m| head.holding(m.id).has_commit(head.commit.id));
            let copies = head.commit.runs.iter().map(|run| {
                at_hand
                    .iter()
                    .filter(|m| !unsound[m.id.index()].contains(run))
                    .count()
            });
            let fewest = copies.fold(holders.count(), usize::min);
            self.limit_margin(Some(fewest.saturating_sub(1)));
        }
        match self.options.selection.is_everything() {
            true => self.add_leftovers(),
            false => Ok(()),
        }
    }

    fn add_holding(&mut self, member: &Member, unsound: &[RunInfo]) {
        let deleted = match self.options.selection.is_everything() {
            true => deleted_but_held(&self.view, member.id),
            false => 0,
        };
        let head = Arc::clone(&self.view.head);
        let (holding, current, node) = (
            head.holding(member.id),
            head.commit.id,
            self.node(member.id),
        );
        let held = head
            .commit
            .runs
            .iter()
            .filter(|run| holding.has(CatalogFile::Run(run.id)));
        node.used_bytes += held.map(|run| run.size).sum::<u64>();
        node.stale += deleted;
        if head.basis != Basis::Stored || (head.is_level(member.id) && unsound.is_empty()) {
            return;
        }
        let is_behind = match &holding.latest {
            Some(latest) => latest.id < current,
            None => member.is_format_1(),
        };
        if !is_behind {
            node.damaged = node.damaged.max(1);
        } else if holding.has(CatalogFile::Intent(current)) {
            node.uncommitted += 1;
        } else if !node.has_problems() {
            node.stale += 1;
        }
    }

    fn add_leftovers(&mut self) -> Result<()> {
        let taken = self
            .reading
            .look_up(|view| Ok((view.clone(), Inventory::take(view, &[])?)));
        let (view, inventory) = taken?;
        let is_ours = |node: NodeId| !view.head.diverged.contains(&node);
        // Until it is migrated, a store of format 1 needs the files that commit its shards.
        let is_needed =
            |stray: &Stray| view.head.basis == Basis::Format1 && stray.file.role == Role::Commit;
        let strays = inventory
            .strays
            .iter()
            .filter(|stray| is_ours(stray.node) && !is_needed(stray));
        let (dead, unknown): (Vec<&Stray>, Vec<&Stray>) =
            strays.partition(|stray| stray.is_accounted_for(&view));
        let nodes = view.cluster.layout().nodes().filter(|&node| is_ours(node));
        self.health.leftover_files =
            dead.len() + nodes.flat_map(|n| view.head.leftovers(n)).count();
        self.health.notes.extend(Stray::note_on_kept(unknown.len()));
        Ok(())
    }

    fn finish(mut self) -> Result<Health> {
        let (cluster, layout) = (Arc::clone(&self.view.cluster), self.view.cluster.layout());
        if self.health.objects_checked == 0 {
            self.limit_margin(Some(cluster.readable().count().saturating_sub(layout.k())));
        }
        if !self.view.is_complete() && self.options.selection.names.is_empty() {
            self.limit_margin(None);
        }
        if let Some(refusal) = cluster.refusal().filter(|_| !self.health.is_recoverable()) {
            return Err(refusal);
        }
        for member in &cluster.members {
            self.node(member.id).status = member.status();
            let refusal = member.refusal().filter(|_| member.readable().is_some());
            self.health
                .notes
                .extend(refusal.map(|error| error.to_string()));
        }
        for node in cluster.code().weak_nodes() {
            self.node(node).stale = self.health.objects_checked;
            self.health.notes.push(format!(
                "node {node} was rebuilt unaware of another repair, so not every {} nodes decode; \
                 `repair` gives it a new matrix",
                layout.k()
            ));
        }
        Ok(self.health)
    }
}

/// The objects that have been deleted, and that a node which is behind would by itself still offer.
fn deleted_but_held(view: &View, node: NodeId) -> usize {
    let names = |view: &View| {
        view.entries(&[], &[])
            .map_while(|e| Some(e.ok()?.description.name))
    };
    let stale_keys = view
        .head
        .lagging
        .stale
        .iter()
        .filter(|(_, holder)| *holder == node);
    let stale_keys = Vec::from_iter(stale_keys.map(|&(key, _)| key));
    if !stale_keys.is_empty() {
        let is_stale = |name: &Name| stale_keys.binary_search(&Key::of(name)).is_ok();
        return stale_keys
            .len()
            .saturating_sub(names(view).filter(is_stale).count());
    }
    let is_deleted = |name: &Name| matches!(view.entry(name), Ok(None));
    view.behind_on(node)
        .map_or(0, |old| names(&old).filter(is_deleted).count())
}

fn empty_health(view: &View) -> Health {
    let (cluster, layout) = (&*view.cluster, view.cluster.layout());
    let (sharing, storages) = Sharing::ask(cluster);
    let nodes =
        cluster
            .nodes
            .workers
            .ask(cluster.members.iter().zip(storages), |(member, storage)| {
                let record = read_scrub_record(member);
                let finished = Some(record.finished).filter(|&seconds| seconds > 0);
                NodeHealth {
                    status: member.status(),
                    missing: 0,
                    stale: 0,
                    damaged: 0,
                    uncommitted: 0,
                    used_bytes: 0,
                    free_bytes: storage.free_bytes,
                    read_only: storage.read_only,
                    last_scrub: finished
                        .and_then(|s| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(s))),
                    packets_healed: record.packets_healed,
                }
            });
    Health {
        nodes,
        objects: Vec::new(),
        objects_checked: 0,
        content_bytes: 0,
        bytes_read: 0,
        bearable_losses: Some(layout.n() - layout.k()),
        sharing,
        leftover_files: 0,
        notes: cluster.unused_places.clone(),
    }
}
