//! The health of a store, or of some of its objects.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use super::health::{Health, NodeHealth};
use super::inspect::{ExtentHealth, Inspector, WHOLE};
use super::inventory::{Inventory, Stray};
use super::observer::{Leftovers, nodes_in_commit, unsound_runs};
use super::room::{Zones, usable_room};
use super::scrubs::read_scrub_record;
use super::selection::{Selection, object_health};
use super::sharing::Sharing;
use crate::code::NodeId;
use crate::node::Storage;
use crate::shard::{
    CatalogFile, Entry, ExtentId, ExtentRecord, Name, PerNode, Role, RunInfo, ShardNumber,
};
use crate::store::catalog::{Catalog, Scope, View};
use crate::store::cluster::{Cluster, Member};
use crate::store::error::Result;
use crate::store::extent::{Access, OpenExtent, Traffic, in_disk_order};
use crate::store::progress::Meter;
use crate::store::read::{ProblemKind, Reading};
use crate::store::status::NodeState;
use crate::sync::Unpoisoned;

/// How often an extent is checked again because it was moved while it was being checked.
const RECHECKS: usize = 3;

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

    /// Only the objects whose names begin with `prefix`, and any others named by further calls.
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
    let view = catalog.survey_with_writers(Scope::Everything)?;
    // With no node at all there is still the state of each to tell.
    let has_nodes = view.cluster.readable().next().is_some();
    let view = if has_nodes { view.checked()? } else { view };
    let mut verifier = Verifier {
        in_commit: nodes_in_commit(&view),
        reading: Reading::new(catalog, meter, view.clone()),
        access: Access::for_check(options.quick),
        health: empty_health(&view),
        zones: Zones::of(&view.cluster),
        view,
        options,
    };
    let unsound = unsound_runs(catalog, &verifier.view, verifier.access, &[])?;
    let mut troubled = verifier.check_extents()?;
    verifier.look_again(&mut troubled)?;
    verifier.check_objects(&troubled)?;
    verifier.check_catalog(&unsound)?;
    verifier.finish()
}

struct Verifier<'a> {
    options: &'a VerifyOptions,
    /// The nodes and the commit as the check began. `reading` may have to move on from that.
    view: View,
    reading: Arc<Reading>,
    /// The nodes that a commit was on its way to.
    in_commit: Vec<NodeId>,
    access: Access,
    zones: Zones,
    health: Health,
}

/// What the workers that inspect extents add their results to.
struct Found<'a> {
    troubled: BTreeMap<ExtentId, ExtentHealth>,
    health: &'a mut Health,
}

impl Verifier<'_> {
    /// Returns the extents that have a problem.
    fn check_extents(&mut self) -> Result<BTreeMap<ExtentId, ExtentHealth>> {
        let mut troubled = BTreeMap::new();
        let cluster = Arc::clone(&self.view.cluster);
        for page in self.options.selection.extents(&self.reading, None)? {
            let page = page?;
            for (_, record) in &page {
                if cluster.roster.placement(record).layout() != cluster.layout() {
                    self.health.unconverted_bytes += record.bytes_in_use();
                }
            }
            troubled.append(&mut self.inspect_all(&cluster, &page, true)?);
        }
        Ok(troubled)
    }

    /// Returns those of `extents` that have a problem. Their shards count as used on a `first_look`.
    fn inspect_all(
        &mut self,
        cluster: &Arc<Cluster>,
        extents: &[(ExtentId, ExtentRecord)],
        first_look: bool,
    ) -> Result<BTreeMap<ExtentId, ExtentHealth>> {
        let meter = &self.reading.meter;
        let inspector = Inspector::new(cluster, meter);
        let traffic = Arc::new(Traffic::default());
        let found = Mutex::new(Found {
            troubled: BTreeMap::new(),
            health: &mut self.health,
        });
        let extents = Vec::from_iter(extents);
        let threads = cluster.nodes.extent_threads().on_slow_disks(1);
        let in_order = in_disk_order(cluster, meter, &extents, |(id, _)| *id);
        threads.for_each(in_order, |&(id, ref record)| {
            let placement = cluster.roster.placement(record);
            let extent = OpenExtent::open(cluster, id, placement, self.access, &traffic)?;
            // What a repair has found lost inside packets stays lost until the packets say otherwise.
            let is_read = |_| !self.options.quick || record.lost;
            let mut found_here = inspector.inspect(&extent, &WHOLE, is_read)?.health;
            if let Some(version) = self.view.head.lagging().half_committed(id) {
                found_here.add_uncommitted(version);
            }
            let Found { troubled, health } = &mut *found.unpoisoned();
            if first_look && let Some(set) = &extent.set {
                for shard in &set.shards {
                    health.update(shard.node, |node| node.used_bytes += shard.file.size());
                }
            }
            if found_here.problems.is_empty() && !found_here.is_lost() {
                health.limit_losses(Some(found_here.margin.bearable_losses));
                health.limit_zones(self.zones.bearable_by(&found_here));
            } else {
                troubled.insert(id, found_here);
            }
            meter.advance(0)
        })?;
        let Found { troubled, health } = &mut *found.unpoisoned();
        health.bytes_read += traffic.read.load(Relaxed);
        Ok(std::mem::take(troubled))
    }

    /// A writer may have retired some of the `troubled` extents meanwhile, and then they are no loss.
    /// Others may have been moved, and were looked for in the wrong place.
    fn look_again(&mut self, troubled: &mut BTreeMap<ExtentId, ExtentHealth>) -> Result<()> {
        let mut roster = Arc::clone(&self.view.cluster.roster);
        for round in 0..=RECHECKS {
            if troubled.is_empty() || !self.view.head.is_stored() {
                break;
            }
            self.reading.refresh(&self.reading.view())?;
            if !self.reading.view().cluster.roster.is_pool {
                break;
            }
            let mut moved = Vec::new();
            for (id, found) in std::mem::take(troubled) {
                let Some(record) = self.reading.look_up(|view| view.extent(id))? else {
                    continue;
                };
                if *roster.placement(&record) == found.placement
                    && roster.enrols_all(&found.placement)
                {
                    troubled.insert(id, found);
                } else {
                    moved.push((id, record));
                }
            }
            if moved.is_empty() || round == RECHECKS {
                break;
            }
            let cluster = self.reading.view().cluster;
            roster = Arc::clone(&cluster.roster);
            troubled.append(&mut self.inspect_all(&cluster, &moved, false)?);
        }
        Ok(())
    }

    fn check_objects(&mut self, troubled: &BTreeMap<ExtentId, ExtentHealth>) -> Result<()> {
        let reading = Arc::clone(&self.reading);
        let selection = &self.options.selection;
        selection.for_each_entry(&reading, |entry| self.add_object(&entry, troubled))?;
        self.health.objects.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(())
    }

    fn add_object(&mut self, entry: &Entry, troubled: &BTreeMap<ExtentId, ExtentHealth>) {
        if entry.kept.is_none() {
            self.health.objects_checked += 1;
            self.health.content_bytes += entry.size();
        }
        let layout = self.view.cluster.layout();
        let Some(mut object) = object_health(entry, troubled, layout.n() - layout.k()) else {
            return;
        };
        self.health.limit_losses(object.bearable_losses);
        let with_content = entry.pieces.iter().filter(|piece| piece.length > 0);
        for extent in with_content.filter_map(|piece| troubled.get(&piece.extent)) {
            self.health.limit_zones(self.zones.bearable_by(extent));
        }
        for problem in &mut object.problems {
            if problem.kind == ProblemKind::Missing
                && self.view.is_stale_on(problem.node, entry.name())
            {
                problem.kind = ProblemKind::Stale;
            }
            self.health.update(problem.node, |node| match problem.kind {
                ProblemKind::Missing => node.missing += 1,
                ProblemKind::Stale => node.stale += 1,
                ProblemKind::Damaged => node.damaged += 1,
                ProblemKind::Uncommitted => node.uncommitted += 1,
                ProblemKind::Unavailable => {}
            });
        }
        self.health.objects.push(object);
    }

    /// Adds each node's copy of the catalog, of which the `unsound` runs are known already.
    fn check_catalog(&mut self, unsound: &PerNode<Vec<RunInfo>>) -> Result<()> {
        let view = self.view.clone();
        let head = &view.head;
        let at_hand = Vec::from_iter(view.cluster.readable());
        let in_commit = self.in_commit.clone();
        for member in at_hand
            .iter()
            .filter(|member| member.state != NodeState::Diverged)
        {
            self.add_holding(member, &unsound[member.id]);
        }
        // A commit that is under way has not been acknowledged, so the margin is not about it.
        if in_commit.is_empty() {
            self.health.limit_losses(Some(head.spare()));
        }
        if head.is_stored() {
            let commit = head.commit();
            let holds = |node: NodeId| {
                head.holding(node).has_commit(commit.id) || in_commit.contains(&node)
            };
            let holders = at_hand.iter().filter(|member| holds(member.id)).count();
            let copies_of = |run: &RunInfo| {
                let is_sound_on = |member: &&&Member| !unsound[member.id].contains(run);
                at_hand.iter().filter(is_sound_on).count()
            };
            let fewest_copies = commit.runs.iter().map(copies_of).fold(holders, usize::min);
            self.health
                .limit_losses(Some(fewest_copies.saturating_sub(1)));
        }
        if self.options.selection.is_everything() {
            self.add_leftovers()?;
        }
        Ok(())
    }

    fn add_holding(&mut self, member: &Member, unsound: &[RunInfo]) {
        let is_in_commit = self.in_commit.contains(&member.id);
        let counts_deleted = self.options.selection.is_everything() && !is_in_commit;
        let deleted = if counts_deleted {
            deleted_but_held(&self.view, member.id)
        } else {
            0
        };
        let head = Arc::clone(&self.view.head);
        let holding = head.holding(member.id);
        let Some(node) = self.health.node_mut(member.id) else {
            return;
        };
        let runs = head.commit().runs.iter();
        let held = runs.filter(|run| holding.has(CatalogFile::Run(run.id)));
        node.used_bytes += held.map(|run| run.size).sum::<u64>();
        node.stale += deleted;
        if !head.is_stored()
            || is_in_commit
            || (head.is_up_to_date(member.id) && unsound.is_empty())
        {
            return;
        }
        if !head.is_behind(member) {
            node.damaged = node.damaged.max(1);
        } else if holding.has(CatalogFile::Intent(head.commit().id)) {
            node.uncommitted += 1;
        } else if !node.has_problems() {
            node.stale += 1;
        }
    }

    fn add_leftovers(&mut self) -> Result<()> {
        let inventory = self.reading.look_up(|view| Inventory::take(view, &[]))?;
        let mut strays = inventory.strays;
        let head = &self.view.head;
        // Until it is migrated, a store needs the files that commit its shards.
        let is_needed = |stray: &Stray| head.needs_migration() && stray.file.role == Role::Commit;
        strays.retain(|stray| !head.has_diverged(stray.node) && !is_needed(stray));
        let leftovers = Leftovers::find(&self.reading.catalog, &self.view, &strays)?;
        self.health.leftover_files = leftovers.dead.len() + leftovers.of_catalog;
        let note = Stray::note_on_kept(leftovers.unexplained);
        self.health.notes.extend(note);
        Ok(())
    }

    fn finish(mut self) -> Result<Health> {
        let cluster = Arc::clone(&self.view.cluster);
        let layout = cluster.layout();
        if self.health.objects_checked == 0 && self.health.kept_versions == 0 {
            self.health
                .limit_losses(Some(cluster.readable().count().saturating_sub(layout.k())));
            self.health.bearable_zones = Some(self.zones.bearable_by_new(&cluster));
        }
        if !self.view.is_complete() && self.options.selection.names.is_empty() {
            self.health.limit_losses(None);
        }
        if let Some(refusal) = cluster.refusal().filter(|_| !self.health.is_recoverable()) {
            return Err(refusal);
        }
        for member in &cluster.members {
            self.health
                .update(member.id, |node| node.status = member.status());
            if let Some(refusal) = member.refusal()
                && member.readable().is_some()
            {
                self.health.notes.push(refusal.to_string());
            }
        }
        let homes = cluster.roster.fixed_placement();
        let objects = self.health.objects_checked;
        let weak = cluster.code().weak_nodes().into_iter();
        for node in weak.filter_map(|number| Some(homes?.node_of(ShardNumber(number)))) {
            self.health.update(node, |node| node.stale = objects);
            self.health.notes.push(format!(
                "node {node} was rebuilt unaware of another repair, so not every {} nodes decode; \
                 `repair` gives it a new matrix",
                layout.k()
            ));
        }
        self.health.bearable_zones = self.health.bearable_zones.min(self.health.bearable_losses);
        Ok(self.health)
    }
}

/// The objects that have been deleted, and that a node which is behind would by itself still offer.
fn deleted_but_held(view: &View, node: NodeId) -> usize {
    let names = |view: &View| {
        let entries = view.entries(&[], &[]).map_while(Result::ok);
        entries.map(|entry| entry.description.name)
    };
    if view.head.needs_migration() {
        return view.head.lagging().deleted_but_held(node, names(view));
    }
    let is_deleted = |name: &Name| matches!(view.entry(name), Ok(None));
    view.behind_on(node)
        .map_or(0, |old| names(&old).filter(is_deleted).count())
}

fn empty_health(view: &View) -> Health {
    let cluster = &*view.cluster;
    let layout = cluster.layout();
    let (sharing, storages) = Sharing::ask(cluster);
    let storages = PerNode::from_iter(cluster.roster.members().zip(storages));
    let health_of = |member: &Member| node_health(view, member, &storages[member.id]);
    let nodes = cluster.nodes.workers.ask(cluster.enrolled(), health_of);
    let room = usable_room(cluster);
    Health {
        nodes,
        objects: Vec::new(),
        objects_checked: 0,
        content_bytes: 0,
        kept_versions: view.head.commit().history.versions,
        kept_bytes: view.head.commit().history.bytes,
        bytes_read: 0,
        bearable_losses: Some(layout.n() - layout.k()),
        bearable_zones: Some(layout.n() - layout.k()),
        max_away: cluster.max_away(),
        usable_free_bytes: room.free,
        rebalance_gain_bytes: room.rebalance_gain,
        unconverted_bytes: 0,
        sharing,
        leftover_files: 0,
        notes: cluster.unused_places.clone(),
    }
}

/// A node before any of its files has been looked at.
fn node_health(view: &View, member: &Member, storage: &Storage) -> NodeHealth {
    let roster = &view.cluster.roster;
    let enrolment = roster.get(member.id);
    let capacity = enrolment.and_then(|enrolment| enrolment.capacity);
    let used = view.head.commit().usage.of(member.id);
    let allowed = capacity
        .filter(|_| member.readable().is_some())
        .map(|bytes| bytes.saturating_sub(used));
    let record = read_scrub_record(member);
    let finished = Some(record.finished).filter(|&seconds| seconds > 0);
    NodeHealth {
        status: member.status(),
        missing: 0,
        stale: 0,
        damaged: 0,
        uncommitted: 0,
        used_bytes: 0,
        free_bytes: storage.free_bytes.into_iter().chain(allowed).min(),
        zone: enrolment
            .map(|enrolment| enrolment.zone.clone())
            .filter(|zone| !zone.is_empty()),
        capacity,
        is_leaving: !roster.is_staying(member.id),
        read_only: storage.read_only,
        last_scrub: finished
            .and_then(|seconds| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds))),
        packets_healed: record.packets_healed,
        packets_healed_lately: record.healed_lately(),
    }
}
