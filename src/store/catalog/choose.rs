//! Which commit is current, given what each node shows. No I/O.
//!
//! Before a writer makes a commit, it leaves an intent with the commit's id on all but w nodes. So
//! a true commit, finished or not, is known to all but w, and the highest true one is current. One
//! that more than w nodes have never heard of, and that no more than w know, is a clone's. Each commit
//! is judged by the members and the w of its own roster.

use std::cmp::Reverse;
use std::sync::Arc;

use crate::code::NodeId;
use crate::shard::{Roster, Version};

/// What one node shows.
#[derive(Clone, Debug)]
pub(super) struct NodeEvidence {
    pub node: NodeId,
    pub token: u64,
    /// Its highest sound commit.
    pub latest: Option<Version>,
    /// The roster of that commit, or else the one that the nodes were found by.
    pub roster: Arc<Roster>,
    /// The highest commit that it has a file of. That says how far it has come if none is sound.
    pub highest_named: Option<Version>,
    /// The commits that it has a file or an intent of, sound or not.
    pub named: Vec<Version>,
    /// A node that is unconfirmed may offer a commit, but has no say.
    pub confirmed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Chosen {
    pub commit: Version,
    /// How many nodes can be lost without the rest choosing another commit, as long as one has this.
    pub spare: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Votes {
    commit: Version,
    /// Nodes that have it or its intent.
    knowing: usize,
    /// Nodes that have neither, and nothing later.
    lacking: usize,
    /// How many nodes may lack a true commit.
    w: usize,
    /// How many nodes can be outvoted. A clone gains nothing by having lowered its own w.
    few: usize,
}

impl Votes {
    /// Counts the votes on `commit` by its own roster, or by the `usual` one if no node has it as
    /// its latest.
    pub fn count(nodes: &[NodeEvidence], commit: Version, usual: &Roster) -> Self {
        let holder = nodes.iter().find(|node| node.latest == Some(commit));
        let roster = holder.map_or(usual, |holder| &holder.roster);
        let knows = |node: &&NodeEvidence| node.named.contains(&commit);
        // A node that has it under another name may have it from anywhere, and abstains.
        let is_before = |latest: Version| latest != commit && latest.counter <= commit.counter;
        let lacks = |node: &&NodeEvidence| {
            let furthest = node.latest.or(node.highest_named);
            !knows(node) && furthest.is_some_and(is_before)
        };
        let has_say = |voter: &&NodeEvidence| {
            voter.confirmed
                && roster.is_member(voter.node)
                && roster.enrols(voter.node, voter.token)
        };
        let voters = || nodes.iter().filter(has_say);
        let w = roster.max_outvoted();
        let w_of_others = voters()
            .filter(lacks)
            .map(|node| node.roster.max_outvoted());
        Self {
            commit,
            knowing: voters().filter(knows).count(),
            lacking: voters().filter(lacks).count(),
            w,
            few: w_of_others.fold(w, usize::max),
        }
    }

    /// Whether too many nodes lack it for it to be a true commit.
    pub fn is_void(self) -> bool {
        self.knowing <= self.few && self.lacking > self.w
    }

    /// Whether so many nodes know it that it is a true commit.
    pub fn is_certain(self) -> bool {
        self.knowing > self.few
    }

    /// Whether some node lacks it, and more could make it void.
    pub fn is_contested(self) -> bool {
        self.knowing <= self.few && self.lacking > 0
    }

    /// How many of the nodes that are against `rival` can go before it would be chosen.
    fn lead_over(self, rival: Self) -> usize {
        if rival.commit.counter == self.commit.counter {
            self.knowing.saturating_sub(rival.knowing + 1)
        } else {
            rival.lacking.saturating_sub(rival.w + 1)
        }
    }
}

/// Chooses the current commit. `None` if no node has a sound one.
pub(super) fn choose(nodes: &[NodeEvidence], usual: &Roster) -> Option<Chosen> {
    let mut commits = Vec::from_iter(nodes.iter().filter_map(|node| node.latest));
    commits.sort_unstable();
    commits.dedup();
    let mut votes = Vec::from_iter(commits.into_iter().map(|id| Votes::count(nodes, id, usual)));
    votes.sort_by_key(|votes| Reverse((votes.commit.counter, votes.knowing, votes.commit.id)));
    for votes in &votes {
        let Votes {
            commit,
            knowing,
            lacking,
            ..
        } = *votes;
        tracing::debug!(%commit, knowing, lacking, void = votes.is_void(), "vote");
    }
    let highest_valid = votes.iter().find(|votes| !votes.is_void());
    let best_known = || votes.iter().min_by_key(|votes| Reverse(votes.knowing));
    let chosen = *highest_valid.or_else(best_known)?;

    let is_rival = |other: &&Votes| {
        other.commit != chosen.commit && other.commit.counter >= chosen.commit.counter
    };
    let leads = votes
        .iter()
        .filter(is_rival)
        .map(|&rival| chosen.lead_over(rival));
    let until_void =
        (chosen.lacking > chosen.w).then(|| chosen.knowing.saturating_sub(chosen.few + 1));
    Some(Chosen {
        commit: chosen.commit,
        spare: leads.chain(until_void).min().unwrap_or(nodes.len()),
    })
}

/// Whether a node's `latest` commit contradicts the `current` one, which lists the `earlier` ones.
/// A commit from before that list is taken for an ancestor.
pub(super) fn contradicts(latest: Version, current: Version, earlier: &[Version]) -> bool {
    let oldest = earlier.first().unwrap_or(&current);
    latest != current && latest.counter >= oldest.counter && !earlier.contains(&latest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(counter: u64) -> Version {
        Version { counter, id: 7 }
    }

    /// Each node's latest commit, and its intent. Commit 9 has the `later` roster.
    fn chosen_with(later: Roster, nodes: &[(u64, u64)]) -> u64 {
        let usual = Arc::new(usual());
        let later = Arc::new(later);
        let evidence = |(node, &(latest, intent)): (NodeId, &(u64, u64))| NodeEvidence {
            node,
            token: 0,
            latest: Some(id(latest)),
            roster: Arc::clone(if latest == 9 { &later } else { &usual }),
            highest_named: Some(id(latest)),
            named: vec![id(latest), id(intent)],
            confirmed: true,
        };
        let nodes = Vec::from_iter(usual.members().zip(nodes).map(evidence));
        choose(&nodes, &usual).unwrap().commit.counter
    }

    fn usual() -> Roster {
        Roster::implied("rs:4+2".parse().unwrap())
    }

    fn chosen(nodes: &[(u64, u64)]) -> u64 {
        chosen_with(usual(), nodes)
    }

    #[test]
    fn a_node_that_a_commit_has_removed_has_no_vote_against_it() {
        let mut later = usual();
        later.nodes.drain(1..3);
        assert_eq!(chosen_with(later, &[(9, 9), (5, 5), (5, 5)]), 9);
    }

    #[test]
    fn a_cut_off_commit_counts_by_its_intents_and_a_clones_is_void() {
        assert_eq!(chosen(&[(9, 9), (5, 9), (5, 9)]), 9);
        assert_eq!(chosen(&[(9, 9), (5, 5), (5, 5)]), 5);
    }

    #[test]
    fn one_node_that_missed_a_write_does_not_undo_it_and_nor_do_old_copies_against_two() {
        assert_eq!(chosen(&[(9, 9), (5, 5)]), 9);
        assert_eq!(chosen(&[(9, 9), (9, 9), (5, 5), (5, 5), (5, 5)]), 9);
    }

    #[test]
    fn only_a_commit_within_the_known_history_can_contradict_it() {
        let earlier = [id(4), id(6)];
        let diverged = [3, 4, 5, 6, 8, 9].map(|latest| contradicts(id(latest), id(8), &earlier));
        assert_eq!(diverged, [false, false, true, false, false, true]);
    }
}
