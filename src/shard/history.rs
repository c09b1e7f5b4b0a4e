//! What a commit says of the versions that it keeps, and the clock by which they expire.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::id::Version;
use super::wire::{Fields, PutFields};

/// Nanoseconds since 1970, by the clock of the machine that made a commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub u64);

impl From<SystemTime> for Moment {
    fn from(time: SystemTime) -> Self {
        Self(nanos(time.duration_since(UNIX_EPOCH).unwrap_or_default()))
    }
}

impl From<Moment> for SystemTime {
    fn from(moment: Moment) -> Self {
        UNIX_EPOCH + Duration::from_nanos(moment.0)
    }
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// What a version that was replaced or deleted has beside its entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Kept {
    /// Drawn at that time, so it orders the versions of a name whatever any clock says.
    pub id: Version,
    pub until: Moment,
    /// The history's [age](History::age) at that time.
    pub age: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct History {
    /// How many versions are kept.
    pub versions: u64,
    /// The sum of their sizes.
    pub bytes: u64,
    /// Every version that has been current since then is kept, unless it was purged.
    pub begins: Moment,
    /// The time of the last [tick](Self::tick).
    pub clock: Moment,
    /// The nanoseconds that have passed for certain. Versions expire by this, and not by any clock.
    pub age: u64,
    /// No kept version has a lower age.
    pub oldest: u64,
}

impl History {
    /// The most by which one look at the clock can age the history. A clock that jumps forward
    /// costs each version no more of its time than this.
    pub fn longest_step(keep: Duration) -> Duration {
        (keep / 4).max(Duration::from_secs(3600))
    }

    /// False in a store that has lost its catalog while it was empty, and so cannot tell.
    pub fn has_begun(&self) -> bool {
        self.begins != Moment::default()
    }

    pub fn beginning(&self, now: Moment) -> Moment {
        if self.has_begun() { self.begins } else { now }
    }

    /// What the clock has shown to pass since the last tick.
    pub fn elapsed(&self, now: Moment) -> Duration {
        Duration::from_nanos(now.0.saturating_sub(self.clock.0))
    }

    /// Moves on to `now`. Returns a time that is later than the last, unless the clock was set back.
    pub fn tick(&mut self, now: Moment, keep: Duration) -> Moment {
        const SECOND: u64 = 1_000_000_000;
        let step = self.elapsed(now).min(Self::longest_step(keep));
        self.age = self.age.saturating_add(nanos(step));
        let is_about_as_before = (now.0..now.0.saturating_add(SECOND)).contains(&self.clock.0);
        self.clock = if is_about_as_before {
            Moment(self.clock.0 + 1)
        } else {
            now
        };
        self.begins = self.beginning(self.clock);
        self.clock
    }

    /// Whether a version that was replaced at this `age` has been kept for `keep`.
    pub fn has_outlived(&self, age: u64, keep: Duration) -> bool {
        self.age.saturating_sub(age) >= nanos(keep)
    }

    pub(super) fn put(&self, bytes: &mut Vec<u8>) {
        bytes.put_number(self.versions);
        bytes.put_number(self.bytes);
        bytes.put_number(self.begins.0);
        bytes.put_number(self.clock.0);
        bytes.put_number(self.age);
        bytes.put_number(self.oldest);
    }

    pub(super) fn parse(fields: &mut Fields<'_>) -> Option<Self> {
        Some(Self {
            versions: fields.number()?,
            bytes: fields.number()?,
            begins: Moment(fields.number()?),
            clock: Moment(fields.number()?),
            age: fields.number()?,
            oldest: fields.number()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);

    fn day(number: u32) -> Moment {
        (UNIX_EPOCH + DAY * number).into()
    }

    #[test]
    fn a_clock_that_jumps_takes_a_quarter_of_the_time_at_most() {
        let keep = DAY * 28;
        let mut history = History::default();
        history.tick(day(100), keep);
        let replaced = history.age;
        let days = [5000, 101].into_iter().chain(102..);
        let mut kept_until = days.skip_while(|&number| {
            assert_eq!(history.tick(day(number), keep), day(number));
            !history.has_outlived(replaced, keep)
        });
        assert_eq!(kept_until.next(), Some(101 + 21));
    }

    #[test]
    fn writes_at_one_moment_get_times_in_order() {
        let mut history = History::default();
        assert!(
            [(); 3]
                .map(|()| history.tick(day(1), DAY))
                .is_sorted_by(|a, b| a < b)
        );
    }
}
