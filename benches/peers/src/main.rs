//! Times lrrc beside other GF(2^8) coders, on one thread of an x86-64 CPU with AVX2.
//!
//! `coders`, `reed_solomon`, `exact` and `clay` wrap each library, `memory` is the loop without
//! multiplies, `plain` the simplest loop with them, `measure` takes the times, and `report`, `chart`
//! and `versus` show them. `LRRC_KERNEL` picks lrrc's kernel, and `avx2_only` holds everyone to AVX2.
//!
//! | Coder | What runs |
//! |---|---|
//! | lrrc | `Codec::encode_parity` and `Decoder::decode_missing`; for a dense matrix, `PreparedMatrix::apply` |
//! | tape-reed-solomon 0.2.4 | `encode_sep`, and `reconstruct_data` of a prepared decoder |
//! | rusty_erasure 0.4.3 | `encode`, and `recover_with` a plan |
//! | clay-codes 0.2.3 | `encode_into`, `decode_rows` and `repair_rows`, on the whole object or stripe by stripe, whichever is faster |
//! | ISA-L 2.32 | `ec_encode_data`, built from source. The run stops if it ignores the CPU's GFNI. "ISA-L AVX2" is `ec_encode_data_avx2` |
//! | fgf 3.0.2 | `mul_into_matrix_with`, with `simd512` |
//! | rs-erasure | `encode_sep` of reed-solomon-erasure 6, with `simd-accel`, on its own matrix |
//! | rs-simd | reed-solomon-simd 3.1: a different code, over GF(2^16), whose interface copies the inputs |
//!
//! Coders share one aligned buffer and build their tables untimed. Each must first write the right
//! bytes, or for Clay and `msr` give back what it encoded; only rs-simd goes unchecked. They then
//! take turns, in shuffled order, for up to 63 rounds, with a warm-up before each sample unless a
//! call takes over 4 ms. A figure is the median of at least three samples of the thread's CPU time.

mod avx2_only;
mod chart;
mod clay;
mod coders;
mod exact;
mod measure;
mod memory;
mod packets;
mod plain;
mod reed_solomon;
mod report;
mod versus;

use std::error::Error;
use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use lrrc_kernels::Kernel;

use crate::packets::Shape;
use crate::reed_solomon::Job;
use crate::report::Cell;

/// Inputs and outputs. The first is a repair helper's step, and stays out of the means.
const SHAPES: [(usize, usize); 6] = [(2, 1), (4, 2), (4, 8), (7, 11), (10, 4), (16, 16)];
const PACKET_BYTES: [usize; 4] = [4 << 10, 64 << 10, 1 << 20, 16 << 20];

/// Times lrrc beside other GF(2^8) coders. LRRC_KERNEL chooses the kernel.
#[derive(Parser)]
struct Args {
    /// What to time
    #[arg(value_enum, default_value_t = Suite::Dense)]
    suite: Suite,
    /// Print a JSON array, not a table
    #[arg(long)]
    json: bool,
    /// Hide GFNI and AVX-512 from every coder
    #[arg(long, conflicts_with = "from")]
    avx2: bool,
    /// Take fewer samples, to finish in about half a minute
    #[arg(long)]
    quick: bool,
    /// Leave this many bytes between packets, so that they are not a power of two apart
    #[arg(long, value_name = "BYTES", default_value_t = 0)]
    padding: u16,
    /// Measure nothing: read the figures from the output of an earlier --json
    #[arg(long, value_name = "FILE", conflicts_with_all = ["quick", "padding"])]
    from: Option<PathBuf>,
    /// Print an SVG chart, not a table
    #[arg(long, conflicts_with = "json")]
    svg: bool,
}

impl Args {
    /// The time that each coder gets in each cell.
    fn budget(&self) -> Duration {
        Duration::from_millis(if self.quick { 40 } else { 120 })
    }
}

type MeasureCodes = fn(Kernel, Duration) -> Result<Vec<versus::Row>, Box<dyn Error>>;

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    /// A dense matrix, through the kernels
    Dense,
    /// Reed-Solomon parity, through the codec
    Encode,
    /// Reed-Solomon with the first m nodes lost
    Decode,
    /// Reed-Solomon with m nodes lost, spread over the stripe
    Scattered,
    /// Reed-Solomon with m nodes lost, drawn at random
    Random,
    /// Reed-Solomon with one node lost
    One,
    /// The parity of `exact`, beside the dense matrix that it stands for
    Exact,
    /// The msr layouts beside Clay codes
    Clay,
}

fn main() -> ExitCode {
    match run(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &Args) -> Result<(), Box<dyn Error>> {
    if args.avx2 {
        avx2_only::hide_newer_features()?;
    }
    let measure: MeasureCodes = match args.suite {
        Suite::Dense => return run_dense(args),
        Suite::Encode => |kernel, budget| reed_solomon::measure(Job::Encode, kernel, budget),
        Suite::Decode => |kernel, budget| reed_solomon::measure(Job::First, kernel, budget),
        Suite::Scattered => |kernel, budget| reed_solomon::measure(Job::Scattered, kernel, budget),
        Suite::Random => |kernel, budget| reed_solomon::measure(Job::Random, kernel, budget),
        Suite::One => |kernel, budget| reed_solomon::measure(Job::One, kernel, budget),
        Suite::Exact => exact::measure,
        Suite::Clay => clay::measure,
    };
    if args.from.is_some() || args.svg || args.padding > 0 {
        return Err("--from, --svg and --padding are for the dense suite alone".into());
    }
    let rows = measure(announce_kernel()?, args.budget())?;
    if args.json {
        print!("{}", report::json(&rows)?);
    } else {
        print!("{}", versus::table(&rows));
    }
    Ok(())
}

fn run_dense(args: &Args) -> Result<(), Box<dyn Error>> {
    let cells = match &args.from {
        Some(path) => fs::read_to_string(path)
            .map_err(Box::from)
            .and_then(|json| report::from_json(&json))
            .map_err(|error| format!("{}: {error}", path.display()))?,
        None => measure_dense(args)?,
    };
    if args.json {
        print!("{}", report::json(&cells)?);
    } else if args.svg {
        print!("{}", chart::svg(&cells));
    } else {
        print!("{}", report::table(&cells));
    }
    Ok(())
}

/// Checks that the peers can run, and says what each library will use.
fn announce_kernel() -> Result<Kernel, Box<dyn Error>> {
    if !is_x86_feature_detected!("avx2") {
        return Err("reed-solomon-erasure's simd-accel needs AVX2, which this CPU lacks".into());
    }
    let kernel = Kernel::from_env()?;
    let isal = coders::isal_path()?;
    let cpu = cpu_name();
    eprintln!(
        "{cpu}: lrrc runs {kernel}, ISA-L {isal}, fgf {:?}",
        fgf::backend()
    );

    Ok(kernel)
}

fn measure_dense(args: &Args) -> Result<Vec<Cell>, Box<dyn Error>> {
    let (kernel, cpu) = (announce_kernel()?, cpu_name());
    let mut cells = Vec::new();
    for packet_bytes in PACKET_BYTES {
        eprintln!("timing packets of {}", report::size(packet_bytes));
        for (inputs, outputs) in SHAPES {
            let shape = Shape {
                inputs,
                outputs,
                packet_bytes,
                padding: args.padding.into(),
            };
            let gbps = measure::gbps(shape, coders::dense(shape, kernel)?, kernel, args.budget())?;
            cells.push(Cell {
                inputs,
                outputs,
                packet_bytes,
                gbps,
                kernel: kernel.to_string(),
                cpu: cpu.clone(),
            });
        }
    }
    Ok(cells)
}

fn cpu_name() -> String {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let field = |name: &str| {
        let mut fields = info.lines().filter_map(|line| line.split_once(':'));
        fields
            .find(|(key, _)| key.trim() == name)
            .map(|(_, value)| value.trim())
    };
    // Virtual machines often give a bare brand, so the family says which generation it is.
    match (field("model name"), field("cpu family")) {
        (Some(name), Some(family)) => format!("{name} (family {family})"),
        _ => "unknown CPU".into(),
    }
}
