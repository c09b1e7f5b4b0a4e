//! Telling of objects that were left out, nodes that a write missed, and damage that a read met.

use std::path::Path;

use lrrc::{NodeStatus, Problem, ProblemKind, TreeReport};
use serde_json::{Value, json};

use super::MOST_LISTED;
use crate::console::Console;
use crate::exit::{Exit, Failure, blames_file_limit};
use crate::json;
use crate::text::{count, quote};

/// An object that was left out while the others went on.
pub struct LeftOut {
    pub name: Vec<u8>,
    pub failure: Failure,
}

pub fn failure_json(LeftOut { name, failure }: &LeftOut) -> Value {
    json::merge(
        json::named(name),
        json!({"error": failure.message, "kind": failure.kind}),
    )
}

/// Prints the objects that failed while others went on. That is never wrong usage.
pub fn report_failures(console: &Console, failed: &[LeftOut]) -> Exit {
    list(
        failed,
        |entry| console.error(&entry.failure.message),
        |rest| console.error(rest),
    );
    let exits = failed
        .iter()
        .map(|entry| entry.failure.exit.max(Exit::Failed));
    exits.max().unwrap_or(Exit::Done)
}

/// Shows the first entries, and then says how many are left.
pub fn list<T>(entries: &[T], show: impl Fn(&T), say: impl Fn(String)) {
    entries.iter().take(MOST_LISTED).for_each(show);
    let rest = entries.len().saturating_sub(MOST_LISTED);
    if rest > 0 {
        say(format!("and {rest} more; --json lists them all"));
    }
}

pub fn warn_of_missed(console: &Console, missed: &[NodeStatus], store: &Path) -> Exit {
    if missed.is_empty() {
        return Exit::Done;
    }
    missed.iter().for_each(|status| console.warn(status));
    console.warn(format!(
        "the other nodes are up to date, but redundancy is reduced until you run `lrrc repair {}`",
        quote(store)
    ));
    if missed.iter().any(|node| blames_file_limit(&node.detail)) {
        console.error(
            "too few files can be open to reach every node; raise the limit with `ulimit -n`",
        );
        return Exit::Failed;
    }
    Exit::Degraded
}

pub fn warn_of_damage(console: &Console, read: &TreeReport, store: &Path) {
    for problem in &read.problems {
        console.warn(describe_problem(problem, &read.away));
    }
    if !read.problems.is_empty() {
        let store = quote(store);
        console.warn(format!("redundancy is reduced; run `lrrc repair {store}`"));
    }
}

fn describe_problem(problem: &Problem, away: &[NodeStatus]) -> String {
    let Problem { node, kind, .. } = problem;
    let bad_packets = problem.bad_packets as usize;
    if bad_packets == 0
        && let Some(status) = away.iter().find(|status| status.node == *node)
    {
        status.to_string()
    } else if *kind == ProblemKind::Unavailable {
        format!("node {node} is unavailable")
    } else if bad_packets == 0 {
        format!("node {node}: a shard is {kind}")
    } else {
        let packets = count(bad_packets, "bad packet");
        format!("node {node}: a shard is {kind}, with {packets}")
    }
}
