//! Judging without the lock. What a writer is in the middle of, or has done since a check looked, is
//! no finding of that check.

use super::inventory::Stray;
use crate::code::NodeId;
use crate::shard::{PerNode, Role, RunInfo};
use crate::store::catalog::{Catalog, Scope, Standing, Verdict, View};
use crate::store::cluster::Member;
use crate::store::error::{Error, Result};
use crate::store::extent::Access;

/// The claim that a repair holds while it writes, and whatever else moves shards.
pub(in crate::store) const REPAIR_CLAIM: &str = "repair";
/// How often a check looks for a moment between two commits.
const TRIES: usize = 3;

/// The nodes that were not up to date in `view` only because a commit was on its way to them.
pub(in crate::store) fn nodes_in_commit(view: &View) -> Vec<NodeId> {
    let View { cluster, head, .. } = view;
    let is_suspect = |node: &NodeId| !head.is_up_to_date(*node) || head.holding(*node).is_changing;
    let at_hand = cluster.readable().map(|member| member.id);
    let mut nodes = Vec::from_iter(at_hand.filter(is_suspect));
    if !nodes.is_empty() {
        // In this order: a commit that has ended by now has changed the lists.
        let is_locked = cluster.is_locked_by_anyone();
        let changed = head.changed_nodes(cluster);
        nodes.retain(|&node| {
            let holding = head.holding(node);
            holding.is_changing
                || changed.contains(&node)
                || (is_locked && holding.intents().next().is_some())
        });
    }
    nodes
}

/// For each node, the runs of `view` that it has no sound copy of and that are still needed. Those
/// that have been `checked` already are left out.
pub(in crate::store) fn unsound_runs(
    catalog: &Catalog,
    view: &View,
    access: Access,
    checked: &[RunInfo],
) -> Result<PerNode<Vec<RunInfo>>> {
    let mut unsound = view.unsound_runs(access, checked);
    let has_unsound = |member: &Member| !unsound[member.id].is_empty();
    if view.cluster.readable().any(has_unsound) {
        let now = catalog.survey(Scope::Nothing)?;
        if now.head.is_stored() && now.head.commit().id > view.head.commit().id {
            let needed = &now.head.commit().runs;
            for runs in unsound.values_mut() {
                runs.retain(|run| needed.contains(run));
            }
        }
    }
    Ok(unsound)
}

/// The files that nothing has a use for.
#[derive(Default)]
pub(in crate::store) struct Leftovers {
    /// Files of the catalog, of earlier and unfinished commits.
    pub of_catalog: usize,
    pub dead: Vec<Stray>,
    pub unexplained: usize,
}

impl Leftovers {
    /// Judges `strays`, which were listed after `first` was read. It finds none in a store that
    /// commits so often that its own passing files cannot be told from them.
    pub fn find(catalog: &Catalog, first: &View, strays: &[Stray]) -> Result<Self> {
        let has_own = |node| !first.leftovers(node).is_empty();
        if strays.is_empty() && !first.cluster.roster.members().any(has_own) {
            return Ok(Self::default());
        }
        for _ in 0..TRIES {
            let view = catalog.survey_with_writers(Scope::Everything)?;
            let is_locked = view.cluster.is_locked_by_anyone();
            let found = Self::as_of(&view, strays);
            let is_quiet = !is_locked && view.head.is_unchanged(&view.cluster);
            match found {
                Ok(_) | Err(Error::CatalogLost { .. }) if !is_quiet => {}
                found => return found,
            }
        }
        Ok(Self::default())
    }

    fn as_of(view: &View, strays: &[Stray]) -> Result<Self> {
        let View { cluster, head, .. } = view;
        let ours = cluster
            .roster
            .members()
            .filter(|&node| !head.has_diverged(node));
        let mut found = Self {
            of_catalog: ours.map(|node| view.leftovers(node).len()).sum(),
            ..Self::default()
        };
        let is_repairing =
            !strays.is_empty() && !cluster.claimed(&[REPAIR_CLAIM.into()]).is_empty();
        let evidence = view.evidence(true);
        let mut unused = Vec::new();
        let may_be_on_its_way = |stray: &Stray| {
            stray.file.role == Role::Staged || matches!(stray.standing, Standing::Displaced { .. })
        };
        for stray in strays {
            if is_repairing && may_be_on_its_way(stray) {
                continue;
            }
            let stray = stray.as_of(view)?;
            if stray.verdict(&evidence) != Verdict::Keep {
                unused.push(stray);
            }
        }
        let workers = &cluster.nodes.workers;
        for some in unused.chunks(workers.width()) {
            let still_there =
                workers.ask(some, |stray| (!stray.has_gone(cluster)).then_some(*stray));
            for stray in still_there.into_iter().flatten() {
                match stray.verdict(&evidence) {
                    Verdict::KeepUnexplained => found.unexplained += 1,
                    _ => found.dead.push(stray),
                }
            }
        }
        Ok(found)
    }
}
