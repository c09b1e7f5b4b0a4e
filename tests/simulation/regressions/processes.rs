//! Histories of several processes at once.

use crate::concurrent::plan::{Fault, Moment, Op, Plan, Setting, Task, Trouble};

fn task(op: Op) -> Task {
    let faults = Vec::new();
    Task { op, faults }
}

/// The repair reads three nodes before the commit and one after, which then looks like a clone's disk.
#[test]
fn a_commit_that_gets_past_the_lock_of_a_repair_is_not_taken_for_a_clones() {
    let unlocked = [Fault::RemoveLock, Fault::Stall(1)].map(|fault| (Moment::Calls(51), fault));
    let update = Task {
        op: Op::Update(0, 254),
        faults: unlocked.into(),
    };
    for seed in 757_830_318..757_830_358 {
        let plan = Plan {
            setting: Setting {
                layout: "msr:2+2",
                buckets: 1,
                without_claims: 0,
                packet_bytes: 5,
                padding: 2100,
                trouble: Trouble::RemovedLock,
                waits_for_lock: true,
                longest_burst: 150,
                seed,
            },
            prologue: vec![task(Op::Put(0, 25))],
            actors: vec![
                vec![update.clone(), task(Op::Put(0, 123))],
                vec![task(Op::Repair), task(Op::Put(0, 409))],
                vec![task(Op::DryRun), task(Op::PutIfAbsent(0, 383))],
            ],
        };
        plan.run();
    }
}
