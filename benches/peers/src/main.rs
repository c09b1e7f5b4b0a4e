//! Times `lrrc-kernels` beside other GF(2^8) coders, on one thread of an x86-64 CPU with AVX2.
//!
//! `coders` wraps each library, `memory` is the loop without multiplies, `measure` takes the
//! times, and `report` and `chart` show them.

mod chart;
mod coders;
mod measure;
mod memory;
mod packets;
mod report;

use std::error::Error;
use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use lrrc_kernels::Kernel;

use crate::packets::Shape;
use crate::report::Cell;

/// Inputs and outputs. The first is a repair helper's step, and stays out of the means.
const SHAPES: [(usize, usize); 6] = [(2, 1), (4, 2), (4, 8), (7, 11), (10, 4), (16, 16)];
const PACKET_BYTES: [usize; 4] = [4 << 10, 64 << 10, 1 << 20, 16 << 20];

/// Times lrrc-kernels beside other GF(2^8) coders. LRRC_KERNEL chooses the kernel.
#[derive(Parser)]
struct Args {
    /// Print a JSON array, not a table
    #[arg(long)]
    json: bool,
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
    let cells = match &args.from {
        Some(path) => fs::read_to_string(path)
            .map_err(Box::from)
            .and_then(|json| report::from_json(&json))
            .map_err(|error| format!("{}: {error}", path.display()))?,
        None => measure_all(args)?,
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

fn measure_all(args: &Args) -> Result<Vec<Cell>, Box<dyn Error>> {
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

    let budget = Duration::from_millis(if args.quick { 40 } else { 120 });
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
            let gbps = measure::gbps(shape, kernel, budget)?;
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
