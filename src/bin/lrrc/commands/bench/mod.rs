//! `lrrc bench`: the kernels and each layout on this machine. `memory` measures the codec and `disk`
//! a whole store. Both check what they computed before they report its speed.

mod disk;
mod memory;

use std::io::{self, Write};
use std::time::{Duration, Instant};

use lrrc::Layout;
use lrrc::code::Kernel;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::SeedableRng;
use serde_json::json;

use crate::args::Bench;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::process;
use crate::text::{self, count, paragraph, quote};

const LAYOUTS: [&str; 7] = [
    "exact",
    "mbr",
    "rs:4+2",
    "rs:2+4",
    "rs:10+4",
    "msr:10+4",
    "regen:14,10,13,4",
];
const KERNEL_TIME: Duration = Duration::from_millis(200);
/// Shared among all layouts and their three jobs.
const LAYOUT_TIME: Duration = Duration::from_secs(6);
const MOST_JOB_TIME: Duration = Duration::from_secs(1);

/// Speeds in GB/s, and the costs of a repair for each byte that it rebuilds.
struct Figures {
    layout: Layout,
    bytes: u64,
    encode: f64,
    decode: f64,
    repair: f64,
    read: f64,
    transferred: f64,
}

pub fn run(args: &Bench, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let layouts = match args.layouts.is_empty() {
        true => Vec::from_iter(LAYOUTS.iter().filter_map(|text| text.parse().ok())),
        false => args.layouts.clone(),
    };
    if args.size == Some(0) {
        return Err(Failure::usage("--size must be at least 1 byte; try 64M"));
    }
    if !context.has_pool {
        process::start_pool(None)?;
    }
    let each = MOST_JOB_TIME.min(LAYOUT_TIME / (3 * layouts.len() as u32));
    let scratch = match &args.dir {
        Some(directory) => {
            process::begin_writing("the benchmark's files are removed");
            Some(disk::Scratch::new(directory, args.size, &layouts)?)
        }
        None => None,
    };
    let mut figures = Vec::new();
    for layout in layouts {
        console.say(format!("measuring {layout}"));
        figures.push(match &scratch {
            Some(scratch) => scratch.measure(context, layout, each)?,
            None => memory::measure(context.kernel, layout, args.size, each)?,
        });
    }
    drop(scratch);
    console.say("measuring the kernels");
    let kernels = Kernel::available().map(|k| Ok((k, memory::measure_kernel(k, KERNEL_TIME)?)));
    let kernels = kernels.collect::<Result<Vec<_>>>()?;

    console.print(|out| write_tables(out, args, context, &kernels, &figures))?;
    let kernel = |(kernel, gbps): &(Kernel, f64)| json!({"kernel": kernel.name(), "gbps": gbps});
    let layout = |figures: &Figures| {
        json!({
            "layout": figures.layout.to_string(),
            "bytes": figures.bytes,
            "encode_gbps": figures.encode,
            "decode_gbps": figures.decode,
            "repair_gbps": figures.repair,
            "read_per_byte": figures.read,
            "transferred_per_byte": figures.transferred,
        })
    };
    console.json(&json!({
        "kernel": context.kernel.name(),
        "threads": rayon::current_num_threads(),
        "dir": args.dir.as_ref().map(|directory| directory.to_string_lossy()),
        "kernels": Vec::from_iter(kernels.iter().map(kernel)),
        "layouts": Vec::from_iter(figures.iter().map(layout)),
    }))?;
    Ok(Exit::Done)
}

fn write_tables(
    out: &mut dyn Write,
    args: &Bench,
    context: &Context,
    kernels: &[(Kernel, f64)],
    figures: &[Figures],
) -> io::Result<()> {
    writeln!(out, "Kernels: 4 packets of 64 KiB to 8, on one thread\n")?;
    let mut rows = vec![text::headings("kernel|GB/s|")];
    rows.extend(kernels.iter().map(|&(kernel, gbps)| {
        let mark = if kernel == context.kernel {
            "in use"
        } else {
            ""
        };
        vec![kernel.to_string(), format!("{gbps:.2}"), mark.into()]
    }));
    text::table(out, "<><", &rows)?;

    let place = match &args.dir {
        Some(directory) => format!("files in {}, with checksums", quote(directory)),
        None => "arithmetic in memory".into(),
    };
    let threads = count(rayon::current_num_threads(), "thread");
    paragraph(out, "")?;
    paragraph(out, format!("Layouts: {place}, on {threads}"))?;
    let mut rows = vec![
        text::headings("||encode|decode|repair|read per|transferred per"),
        text::headings("layout|data|GB/s|GB/s|GB/s|rebuilt byte|rebuilt byte"),
    ];
    rows.extend(figures.iter().map(|row| {
        let numbers = [
            row.encode,
            row.decode,
            row.repair,
            row.read,
            row.transferred,
        ];
        let names = [row.layout.to_string(), text::bytes(row.bytes)];
        names
            .into_iter()
            .chain(numbers.map(|n| format!("{n:.2}")))
            .collect()
    }));
    writeln!(out)?;
    text::table(out, "<>>>>>>", &rows)?;
    writeln!(
        out,
        "\nEncode and decode count source bytes, and decode has the first n-k nodes lost.\n\
         Repair rebuilds the last node and counts its bytes. Figures are medians."
    )
}

/// Runs `round` until `budget` is spent, and gives the median speed. It returns the time that counts.
fn median_gbps(
    bytes: u64,
    budget: Duration,
    mut round: impl FnMut() -> Result<Duration>,
) -> Result<f64> {
    let (began, mut times) = (Instant::now(), Vec::new());
    while times.is_empty() || began.elapsed() < budget {
        process::interruption().map_or(Ok(()), Err)?;
        times.push(round()?);
    }
    times.sort();
    Ok(text::gbps(bytes, times[(times.len() - 1) / 2]))
}

fn timed<T, E: Into<lrrc::Error>>(job: impl FnOnce() -> Result<T, E>) -> Result<Duration> {
    let began = Instant::now();
    job().map_err(Into::into)?;
    Ok(began.elapsed())
}

fn check(right: bool, job: &str, what: impl std::fmt::Display) -> Result<()> {
    let message = format!(
        "{job} with {what} gave wrong bytes; test this machine's memory and disk, \
         and report it if they are sound"
    );
    right
        .then_some(())
        .ok_or(Failure::new(Exit::Failed, "other", message))
}

fn random() -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(1)
}
