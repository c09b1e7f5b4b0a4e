//! Judging from one survey to the next whether the holders of other leases live.

use std::collections::HashMap;
use std::time::Instant;

use super::survey::{Holder, Survey};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Every lease has run out.
    Vacant,
    /// A lease has been renewed, or has changed hands.
    InUse,
    Undecided,
}

/// The other leases that a waiting writer has seen.
pub(super) struct Rivals {
    first_seen: HashMap<Holder, FirstSighting>,
    /// This node's last lease, which is over even if it could not be given back.
    earlier: Option<Holder>,
}

struct FirstSighting {
    stamp: Vec<u8>,
    at: Instant,
}

impl Rivals {
    pub fn new(earlier: Option<Holder>) -> Self {
        Self {
            first_seen: HashMap::new(),
            earlier,
        }
    }

    pub fn judge(&mut self, survey: &Survey) -> Verdict {
        let has_waited = !self.first_seen.is_empty();
        let mut known_leases = 0;
        let mut new_leases = 0;
        for (holder, sighting) in &survey.leases {
            let is_known = self.first_seen.contains_key(holder);
            let entry = self.first_seen.entry(holder.clone());
            let first = entry.or_insert_with(|| FirstSighting {
                stamp: sighting.stamp.clone(),
                at: Instant::now(),
            });
            if Some(holder) == self.earlier.as_ref() {
                continue;
            }
            if first.stamp != sighting.stamp {
                return Verdict::InUse;
            }
            let seen_unchanged = survey.asked.saturating_duration_since(first.at);
            let has_run_out = seen_unchanged.max(sighting.age) >= holder.believed_term();
            if has_run_out {
                continue;
            }
            if is_known {
                known_leases += 1;
            } else {
                new_leases += 1;
            }
        }
        match (known_leases, new_leases) {
            (0, 0) => Verdict::Vacant,
            (0, _) if has_waited => Verdict::InUse,
            _ => Verdict::Undecided,
        }
    }
}
