//! The cheap repair.

use lrrc_code::{Codec, Layout, NodeId, RepairPlan, ShardRepair};

use crate::pointers::{Bytes, Output, array, given, hand_over, inputs};
use crate::status::{Failure, Result, Status, guard};

fn node(layout: Layout, number: usize) -> Result<NodeId> {
    layout.node(number).ok_or_else(|| {
        Failure::invalid(format!(
            "there is no node {number}: {layout} has nodes 1 to {}",
            layout.n()
        ))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_plan_new(
    codec: Option<&Codec>,
    lost: usize,
    available: *const usize,
    count: usize,
    plan: *mut *mut ShardRepair,
) -> Status {
    let make = || {
        let code = given("codec", codec)?.code();
        let layout = code.layout();
        // SAFETY: the header asks for so many numbers.
        let numbers = unsafe { array("available", available, count) }?;
        let available = numbers.iter().map(|&number| node(layout, number));
        let available = available.collect::<Result<Vec<_>>>()?;
        let lost = node(layout, lost)?;
        Ok(ShardRepair::new(code.plan_repair(lost, &available)?))
    };
    // SAFETY: the header asks for a place for the handle.
    guard(|| unsafe { hand_over("plan", plan, make) })
}

#[unsafe(no_mangle)]
extern "C" fn lrrc_plan_free(plan: Option<Box<ShardRepair>>) {
    drop(plan);
}

#[unsafe(no_mangle)]
extern "C" fn lrrc_plan_helper(plan: Option<&ShardRepair>, index: usize) -> usize {
    let helper = plan.and_then(|plan| plan.helpers().get(index).copied());
    helper.map_or(0, NodeId::number)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_help(
    plan: Option<&ShardRepair>,
    shard: *const u8,
    shard_size: usize,
    start: *mut u8,
    capacity: usize,
    size: *mut usize,
) -> Status {
    guard(|| {
        let plan = given("plan", plan)?;
        // SAFETY: the header asks for buffers of these sizes.
        unsafe {
            let shard = array("shard", shard, shard_size)?;
            let output = Output {
                start,
                capacity,
                size,
            };
            let piece = output.room(plan.piece_bytes(shard)?, &[shard])?;
            Ok(plan.help(shard, piece)?)
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_rebuild(
    plan: Option<&ShardRepair>,
    pieces: *const Bytes,
    count: usize,
    start: *mut u8,
    capacity: usize,
    size: *mut usize,
) -> Status {
    guard(|| {
        let plan = given("plan", plan)?;
        // SAFETY: the header asks for buffers of these sizes.
        unsafe {
            let pieces = inputs("pieces", pieces, count)?;
            let output = Output {
                start,
                capacity,
                size,
            };
            let shard = output.room(plan.shard_bytes(&pieces)?, &pieces)?;
            Ok(plan.rebuild(&pieces, shard)?)
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_plan_save(
    plan: Option<&ShardRepair>,
    start: *mut u8,
    capacity: usize,
    size: *mut usize,
) -> Status {
    let output = Output {
        start,
        capacity,
        size,
    };
    // SAFETY: the header asks for a buffer of this capacity.
    guard(|| unsafe { output.write(&given("plan", plan)?.plan().to_bytes()) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lrrc_plan_load(
    bytes: *const u8,
    size: usize,
    plan: *mut *mut ShardRepair,
) -> Status {
    let make = || {
        // SAFETY: the header asks for a buffer of this size.
        let bytes = unsafe { array("bytes", bytes, size) }?;
        Ok(ShardRepair::new(RepairPlan::from_bytes(bytes)?))
    };
    // SAFETY: the header asks for a place for the handle.
    guard(|| unsafe { hand_over("plan", plan, make) })
}

#[unsafe(no_mangle)]
extern "C" fn lrrc_codec_record(codec: Option<&mut Codec>, plan: Option<&ShardRepair>) -> Status {
    guard(|| {
        let codec = given("codec", codec)?;
        let repair = given("plan", plan)?;
        Ok(codec.record(repair.plan())?)
    })
}
