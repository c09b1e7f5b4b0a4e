//! Which commit is current, given what each node shows. No I/O.
//!
//! Before a writer makes a commit, it leaves an intent with the commit's id on all but w nodes. So
//! a true commit, finished or not, is known to all but w, and the highest true one is current. One
//! that more than w nodes have never heard of, and that no more than w know, is a clone's.

use std::cmp::Reverse;

use crate::shard::Version;

/// What one node shows.
#[derive(Clone, Debug, Default)]
pub(super) struct Evidence {
    /// Its highest sound commit.
    pub latest: Option<Version>,
    /// The highest that it has a file of, which says how far it has come if none is sound.
    pub highest_named: Option<Version>,
    /// The commits that it has a file or an intent of, sound or not.
    pub named: Vec<Version>,
    /// A node that is unconfirmed may offer a commit, but has no say.
    pub confirmed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Chosen {
    pub commit: Version,
    /// Any this many nodes can go without the others choosing otherwise, as long as one has it.
    pub spare: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Votes {
    commit: Version,
    /// Nodes that have it or its intent.
    knowing: usize,
    /// Nodes that have neither, and nothing later.
    lacking: usize,
}

impl Votes {
    pub fn count(nodes: &[Evidence], commit: Version) -> Self {
        let knows = |node: &&Evidence| node.named.contains(&commit);
        // A node that has it under another name may have it from anywhere, and abstains.
        let is_before = |latest: Version| latest != commit && latest.counter <= commit.counter;
        let lacks = |node: &&Evidence| {
            !knows(node) && node.latest.or(node.highest_named).is_some_and(is_before)
        };
        let voters = || nodes.iter().filter(|node| node.confirmed);
        Self {
            commit,
            knowing: voters().filter(knows).count(),
            lacking: voters().filter(lacks).count(),
        }
    }

    /// Whether too many nodes lack it for it to be a true commit.
    pub fn is_void(self, w: usize) -> bool {
        self.knowing <= w && self.lacking > w
    }

    /// Whether so many nodes know it that it is a true commit.
    pub fn is_certain(self, w: usize) -> bool {
        self.knowing > w
    }

    /// Whether some node lacks it, and more could make it void.
    pub fn is_contested(self, w: usize) -> bool {
        self.knowing <= w && self.lacking > 0
    }

    /// How many of the nodes that are against `rival` can go before it would be chosen.
    fn lead_over(self, rival: Self, w: usize) -> usize {
        match rival.commit.counter == self.commit.counter {
            true => self.knowing.saturating_sub(rival.knowing + 1),
            false => rival.lacking.saturating_sub(w + 1),
        }
    }
}

/// `w` nodes can be outvoted. `None` if no node has a sound commit.
pub(super) fn choose(nodes: &[Evidence], w: usize) -> Option<Chosen> {
    let mut commits = Vec::from_iter(nodes.iter().filter_map(|node| node.latest));
    commits.sort_unstable();
    commits.dedup();
    let mut votes = Vec::from_iter(commits.into_iter().map(|id| Votes::count(nodes, id)));
    votes.sort_by_key(|votes| Reverse((votes.commit.counter, votes.knowing, votes.commit.id)));
    for votes in &votes {
        let Votes {
            commit,
            knowing,
            lacking,
        } = *votes;
        tracing::debug!(%commit, knowing, lacking, void = votes.is_void(w), "vote");
    }
    let valid = votes.iter().position(|votes| !votes.is_void(w));
    let best_known = || (0..votes.len()).min_by_key(|&i| Reverse(votes[i].knowing));
    let index = valid.or_else(best_known)?;
    let chosen = votes[index];

    let is_rival = |other: &&Votes| {
        other.commit != chosen.commit && other.commit.counter >= chosen.commit.counter
    };
    let leads = votes
        .iter()
        .filter(is_rival)
        .map(|&rival| chosen.lead_over(rival, w));
    let until_void = (chosen.lacking > w).then(|| chosen.knowing.saturating_sub(w + 1));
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

    /// Each node's latest commit, and its intent.
    fn chosen(nodes: &[(u64, u64)]) -> u64 {
        let evidence = |&(latest, intent): &(u64, u64)| Evidence {
            latest: Some(id(latest)),
            highest_named: Some(id(latest)),
            named: vec![id(latest), id(intent)],
            confirmed: true,
        };
        let nodes = Vec::from_iter(nodes.iter().map(evidence));
        choose(&nodes, 1).unwrap().commit.counter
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
