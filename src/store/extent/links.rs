//! Finding the hosts that are behind a slow link, so that a long read can do without them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::shards::{Shard, ShardSet};
use crate::node::NodeKind;

/// A shorter read would not repay the trial.
const LONG_READ: u64 = 16 << 20;
const TRIAL_BYTES: u64 = 256 << 10;
/// A link is slow if its trial takes this many times as long as the quickest, and this much more.
const SLOWER: u32 = 3;
const NOISE: Duration = Duration::from_millis(20);

impl ShardSet {
    /// Before a read of `bytes`: times a short one from each host, if there is a choice among them
    /// and that has not been done.
    pub(super) fn time_links(&self, bytes: u64) {
        if bytes < LONG_READ {
            return;
        }
        let of_kind = |kind| self.live().filter(move |shard| shard.kind == kind);
        let slow_link = |shard: &Shard| &self.cluster.member(shard.node).has_slow_link;
        let hosts = Vec::from_iter(of_kind(NodeKind::Host));
        let on_disks = of_kind(NodeKind::Disk).count();
        let hosts_needed = self.manifest.layout.k().saturating_sub(on_disks);
        let has_choice = (1..hosts.len()).contains(&hosts_needed);
        if !has_choice || hosts.iter().all(|shard| slow_link(shard).get().is_some()) {
            return;
        }
        let times = self.cluster.nodes.workers.ask(&hosts, |shard| {
            let mut trial = vec![0; TRIAL_BYTES.min(shard.file.size()) as usize];
            let began = Instant::now();
            self.traffic.read.fetch_add(trial.len() as u64, Relaxed);
            shard.file.read_at(0, &mut trial).ok()?;
            Some(began.elapsed())
        });
        let quickest = times.iter().flatten().min().copied().unwrap_or_default();
        for (shard, time) in hosts.into_iter().zip(times) {
            let is_slow = time.is_some_and(|time| time > quickest * SLOWER + NOISE);
            let _ = slow_link(shard).set(is_slow);
        }
    }
}
