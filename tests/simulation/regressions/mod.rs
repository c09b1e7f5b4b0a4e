//! Histories that once broke a promise, or that chance would take too long to draw.

mod commits;
mod format_1;
mod pools;
mod processes;
mod repairs;

use crate::search::run_named;
use crate::simulator::History;
use crate::simulator::history::{Event, Event::*, Fault::*, Harm::*, Mishap, Op::*};

/// Plays `events` on six disks and on six buckets, in each kind of layout, with a few seeds.
fn holds(events: &[Event]) {
    for layout in ["exact", "mbr", "rs:4+2"] {
        for (buckets, seed) in [0, 0, 0, !0].into_iter().cycle().zip(0..8) {
            run_named(&History {
                buckets,
                seed,
                ..History::of(layout, events.to_vec())
            });
        }
    }
}

/// Plays `events` with enough seeds that their rot meets each file, also in format 1 and on buckets.
fn holds_in(layout: &'static str, format_1: bool, events: &[Event]) {
    for (buckets, seed) in [0, !0].into_iter().cycle().zip(0..40) {
        run_named(&History {
            buckets,
            seed,
            format_1,
            within_budget: false,
            ..History::of(layout, events.to_vec())
        });
    }
}
