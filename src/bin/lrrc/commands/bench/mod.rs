//! `lrrc bench`: the kernels and each layout on this machine.
//!
//! `codec` measures arithmetic on buffers, `disk` a whole store, and `rebuilds` a store's repairs
//! over a `link`. Each checks what it computed before its speed is reported, and each is asked
//! whether it fits the `machine` before any of them starts. `report` gives the figures out.

mod chart;
mod codec;
mod content;
mod disk;
mod link;
mod link_report;
mod machine;
mod memory_node;
mod rebuilds;
mod report;
mod speeds_report;

use std::time::{Duration, Instant};

use lrrc::code::Kernel;
use lrrc::{Layout, NodeId, RepairReport};

use self::link_report::LinkReport;
use self::rebuilds::Trial;
use self::report::Setting;
use self::speeds_report::{KernelSpeed, SpeedsReport};
use crate::args::Bench;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::text::{self, count};
use crate::{csv, process};

const LAYOUTS: &str = "exact mbr rs:4+2 rs:2+4 rs:10+4 msr:10+4 regen:14,10,13,4";
/// Each stands before the Reed-Solomon layout that takes about as much space.
const LINK_LAYOUTS: &str = "exact mbr rs:2+4 msr:4+2 rs:4+2 regen:14,10,13,4 msr:10+4 rs:10+4";
const KERNEL_TIME: Duration = Duration::from_millis(200);
/// Shared among all layouts and their three jobs.
const LAYOUT_TIME: Duration = Duration::from_secs(6);
const MOST_JOB_TIME: Duration = Duration::from_secs(1);
/// What the data of one layout may take in memory: unasked, and at most.
const DEFAULT_MEMORY: u64 = 384 << 20;
const MOST_MEMORY: u64 = 4 << 30;

pub fn run(mut args: Bench, context: &Context) -> Result<Exit> {
    csv::check_alone(args.csv, &context.console)?;
    if args.size == Some(0) {
        return Err(Failure::usage("--size must be at least 1 byte; try 64M"));
    }
    args.without.sort();
    args.without.dedup();
    let args = &args;
    let layouts = choose_layouts(args, context)?;
    if let Some(path) = &args.svg {
        report::check_chart_file(path)?;
    }
    if !context.has_pool {
        process::start_pool(None)?;
    }
    let setting = Setting { args, context };
    match args.link {
        Some(rate) => report::give(&measure_rebuilds(args, context, &layouts, rate)?, &setting)?,
        None => report::give(&measure_speeds(args, context, &layouts)?, &setting)?,
    }
    Ok(Exit::Done)
}

/// The layouts that were named, or the default ones that can be repaired `--without` some nodes.
fn choose_layouts(args: &Bench, context: &Context) -> Result<Vec<Layout>> {
    let objection = |&layout: &Layout| objection(layout, &args.without);
    if !args.layouts.is_empty() {
        return match args.layouts.iter().find_map(objection) {
            Some(objection) => Err(Failure::usage(objection)),
            None => Ok(args.layouts.clone()),
        };
    }
    let defaults = if args.link.is_some() {
        LINK_LAYOUTS
    } else {
        LAYOUTS
    };
    let names = defaults.split(' ');
    let mut layouts = Vec::from_iter(names.filter_map(|name| name.parse().ok()));
    let objections = Vec::from_iter(layouts.iter().filter_map(objection));
    layouts.retain(|layout| objection(layout).is_none());
    if layouts.is_empty() {
        let nodes = text::nodes(&args.without);
        return Err(Failure::usage(format!(
            "no default layout can be repaired without {nodes}; name one with --layout"
        )));
    }
    for objection in objections {
        context
            .console
            .warn(format!("{objection}, so it is left out"));
    }
    Ok(layouts)
}

/// Why a node of `layout` cannot be rebuilt `without` those others.
fn objection(layout: Layout, without: &[NodeId]) -> Option<String> {
    if let Some(node) = without.iter().find(|node| node.number() > layout.n()) {
        return Some(format!(
            "{layout} has {} nodes, and no node {node} for --without",
            layout.n()
        ));
    }
    let losses = layout.n() - layout.k();
    (without.len() >= losses).then(|| {
        format!(
            "{layout} bears the loss of {}, not of {} for --without and one to rebuild",
            count(losses, "node"),
            without.len()
        )
    })
}

fn measure_speeds(args: &Bench, context: &Context, layouts: &[Layout]) -> Result<SpeedsReport> {
    let size_on_disk = args.size.unwrap_or(disk::DEFAULT_SIZE);
    for &layout in layouts {
        match &args.dir {
            Some(directory) => disk::check_room(directory, size_on_disk, layout, disk::COPIES)?,
            None => codec::check_room(layout, args.size)?,
        }
    }
    let new_scratch = |parent| disk::Scratch::new(parent, size_on_disk);
    let scratch = args.dir.as_deref().map(new_scratch).transpose()?;
    let each = MOST_JOB_TIME.min(LAYOUT_TIME / (3 * layouts.len() as u32));
    let mut figures = Vec::new();
    for &layout in layouts {
        context.console.say(format!("measuring {layout}"));
        figures.push(match &scratch {
            Some(scratch) => scratch.measure(context, layout, &args.without, each)?,
            None => codec::measure(context.kernel, layout, args.size, &args.without, each)?,
        });
    }
    drop(scratch);
    context.console.say("measuring the kernels");
    let kernels = Kernel::available().map(|kernel| {
        let speed = codec::measure_kernel(kernel, KERNEL_TIME)?;
        Ok(KernelSpeed { kernel, speed })
    });
    Ok(SpeedsReport {
        kernels: kernels.collect::<Result<_>>()?,
        layouts: figures,
    })
}

fn measure_rebuilds(
    args: &Bench,
    context: &Context,
    layouts: &[Layout],
    rate: f64,
) -> Result<LinkReport> {
    let trials = layouts.iter().map(|&layout| Trial::new(args, layout, rate));
    let trials = trials.collect::<Result<Vec<_>>>()?;
    let directory = args.dir.as_deref().map(disk::new_directory).transpose()?;
    if args.size.is_some_and(|size| size < rebuilds::LEAST_SIZE) {
        context.console.warn(format!(
            "with a --size under {}, metadata takes a large share of the link, and msr and regen \
             may store plain Reed-Solomon",
            text::bytes(rebuilds::LEAST_SIZE)
        ));
    }
    let mut layouts = Vec::new();
    for (index, trial) in trials.iter().enumerate() {
        let seconds: f64 = trials[index..].iter().map(Trial::seconds).sum();
        let left = text::seconds_left(seconds.ceil() as u128);
        let layout = trial.layout;
        context
            .console
            .say(format!("measuring {layout}, about {left}"));
        layouts.push(trial.measure(context, directory.as_ref().map(AsRef::as_ref))?);
    }
    Ok(LinkReport { rate, layouts })
}

/// The memory that `size` bytes of data take if each takes `growth`. Fails if that is too much.
fn memory_needed(layout: Layout, size: u64, growth: u64) -> Result<u64> {
    if size > MOST_MEMORY / growth {
        return Err(Failure::usage(format!(
            "--size can be at most {} for {layout} in memory, not {}; add --dir to use a disk",
            text::bytes(MOST_MEMORY / growth),
            text::bytes(size)
        )));
    }
    Ok(size * growth)
}

/// The node to rebuild in a measurement that rebuilds only one.
fn last_node(layout: Layout, without: &[NodeId]) -> NodeId {
    let last = layout.nodes().rfind(|node| !without.contains(node));
    last.expect("a layout with every node left out was refused")
}

/// Runs `round` until `budget` is spent, and gives the median of its bytes a second. A round
/// returns the time that counts.
fn median_speed(
    bytes: u64,
    budget: Duration,
    mut round: impl FnMut() -> Result<Duration>,
) -> Result<f64> {
    let began = Instant::now();
    let mut times = Vec::new();
    while times.is_empty() || began.elapsed() < budget {
        process::check_interruption()?;
        times.push(round()?);
    }
    times.sort();
    Ok(1e9 * text::gbps(bytes, times[(times.len() - 1) / 2]))
}

fn timed<T, E: Into<lrrc::Error>>(job: impl FnOnce() -> Result<T, E>) -> Result<Duration> {
    let began = Instant::now();
    job().map_err(Into::into)?;
    Ok(began.elapsed())
}

fn check(right: bool, job: &str, what: impl std::fmt::Display) -> Result<()> {
    if right {
        return Ok(());
    }
    let message = format!(
        "{job} with {what} gave wrong bytes; test this machine's memory and disk, \
         and report it if they are sound"
    );
    Err(Failure::new(Exit::Failed, "other", message))
}

/// Fails for a repair that stopped short, since its speed would mean nothing.
fn check_finished(report: &RepairReport, layout: Layout) -> Result<()> {
    if let Some(status) = report.unfinished.first() {
        let message = format!("cannot rebuild a node of {layout}: {status}");
        return Err(Failure::new(Exit::Failed, "io", message));
    }
    let has_rebuilt = report.is_complete() && report.bytes_written > 0;
    check(has_rebuilt, "repairing", layout)
}
