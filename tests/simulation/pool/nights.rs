//! What a store that keeps versions must still know of earlier times, and what it must let go of.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lrrc::{Error, Store};

use super::history::{Op, has};
use super::model::Model;
use super::run::Run;
use crate::simulator::history::NAMES;
use crate::simulator::model::Value;

const HOUR: u64 = 3600;
/// It is more than one step of the history's age, which is an hour at most.
pub const KEEP: Duration = Duration::from_secs(HOUR + HOUR / 2);

/// A time between two events.
#[derive(Clone)]
pub struct Night {
    seconds: u64,
    /// What each object may have been.
    pub possible: Vec<Vec<Value>>,
    /// False once every catalog has been lost, and the history with it.
    pub is_promised: bool,
}

impl Night {
    pub fn time(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(self.seconds)
    }
}

impl Run {
    pub fn pass_time(&self, seconds: u64) {
        self.clock.fetch_add(seconds, Relaxed);
    }

    pub fn note_night(&mut self) {
        if self.setting.keeps {
            self.pass_time(1);
            self.nights.push(Night {
                seconds: self.clock.load(Relaxed),
                possible: self
                    .model
                    .entries
                    .iter()
                    .map(|entry| entry.possible.clone())
                    .collect(),
                is_promised: true,
            });
            self.pass_time(1);
        }
    }

    fn must_be_kept(&self, night: &Night) -> bool {
        night.is_promised && self.clock.load(Relaxed) - night.seconds < KEEP.as_secs()
    }

    /// That of `ago` events ago, if it is kept and the object's value then is certain.
    pub fn night_to_undo(&self, name: usize, ago: usize) -> Option<&Night> {
        let night = self.nights.iter().rev().nth(ago)?;
        (self.must_be_kept(night) && night.possible[name].len() == 1).then_some(night)
    }

    pub fn some_night(&self) -> Option<usize> {
        (!self.nights.is_empty()).then(|| self.nodes.world().dice.below(self.nights.len()))
    }

    pub fn check_night(&mut self, store: &Store, index: usize) {
        let night = &self.nights[index];
        if !self.judge_night(store, &self.model, night) {
            self.outcome.expired += usize::from(night.is_promised);
            return;
        }
        let both = night.possible.iter().zip(&self.model.entries);
        let replaced =
            both.filter(|(then, now)| then[0].is_some() && !now.possible.contains(&then[0]));
        self.outcome.kept_reads += replaced.count();
    }

    /// Reads every object as it was then. Returns false if the history no longer reaches that far.
    pub fn judge_night(&self, store: &Store, model: &Model, night: &Night) -> bool {
        self.trace(format_args!("AS OF second {}", night.seconds));
        let then = match store.snapshot().and_then(|now| now.as_of(night.time())) {
            Err(Error::NoHistory { .. }) if !self.must_be_kept(night) => return false,
            then => then.unwrap_or_else(|error| panic!("a kept time is gone: {error}")),
        };
        let mut model = model.clone();
        for (name, possible) in night.possible.iter().enumerate() {
            model.entries[name].possible.clone_from(possible);
            let read = then
                .object(NAMES[name])
                .and_then(|object| object.read_range(..));
            model.judge(name, &read, "as of an earlier time");
        }
        true
    }

    pub fn expire_all(&mut self) {
        self.recover();
        (0..NAMES.len()).for_each(|name| self.insist(&Op::Delete(name)));
        for _ in 0..2 {
            self.pass_time(HOUR);
            self.insist(&Op::Repair);
        }
        let health = self.health(true);
        assert_eq!(
            (health.kept_versions, health.kept_bytes),
            (0, 0),
            "kept for too long"
        );
        // What nothing explains is kept and reported.
        if self.is_gentle || health.notes.is_empty() {
            let world = self.nodes.world();
            let members = world
                .sites
                .iter()
                .enumerate()
                .filter(|(site, _)| has(self.model.members, *site));
            let files = members.flat_map(|(_, site)| site.drive.objects());
            let shards = Vec::from_iter(files.map(|(name, _)| name).filter(|name| is_shard(name)));
            assert!(shards.is_empty(), "expired and not freed: {shards:?}");
        }
    }
}

/// Rot may have given a file a name that is no shard's, and such a file is ignored.
fn is_shard(name: &str) -> bool {
    let parts = Vec::from_iter(name.split('-'));
    name.ends_with(".shard") && parts[0].len() > 2 && parts[1].parse::<u64>().is_ok()
}
