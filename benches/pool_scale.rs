//! Prints the time and the memory of each command on a pool of 64 nodes, with 10,000 extents and with
//! ten times as many.
//!
//!     cargo bench --bench pool_scale -- [DIRECTORY [EXTENTS]]
//!
//! The pool is made in DIRECTORY, by default /dev/shm, and needs 3 GiB there. Its packets are tiny, so
//! that little content makes many extents. The commands run under GNU `time`.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use lrrc::{PutOptions, Source, StoreOptions};

type Outcome<T> = Result<T, Box<dyn Error>>;

const NODES: usize = 64;
/// With these packets an extent of `rs:4+2` takes 8 KiB, and an object has at most 256.
const PACKET_BYTES: usize = 16;
const EXTENT_BYTES: usize = 8 << 10;
const EXTENTS_OF_OBJECT: usize = 100;

/// Each line is a command, after the node that is to be lost first, if any.
const JOBS: [(Option<usize>, &str); 12] = [
    (None, "status s"),
    (None, "verify s"),
    (None, "config s --max-away 1"),
    (None, "node set s --node 9 --zone attic"),
    (None, "node remove s --node 1"),
    (Some(2), "node remove s --node 2"),
    (None, "node add s s/a s/b s/c s/d"),
    (None, "rebalance s"),
    (Some(3), "repair s"),
    (None, "convert s --layout rs:6+2"),
    (None, "repair s --quick --rebuild-catalog"),
    (None, "verify s"),
];

fn main() -> Outcome<()> {
    let mut args = env::args().skip(1).filter(|arg| arg != "--bench");
    let directory = PathBuf::from(args.next().unwrap_or("/dev/shm".into()));
    let extents: usize = args.next().map_or(Ok(100_000), |arg| arg.parse())?;
    let (few, many) = (
        measure(&directory, extents / 10)?,
        measure(&directory, extents)?,
    );
    println!(
        "{:<44}{:>9}{:>9}{:>7}{:>9}",
        "", "a tenth", "seconds", "times", "peak MiB"
    );
    for (((lost, line), (short, _)), (long, mib)) in JOBS.iter().zip(few).zip(many) {
        let job = lost.map_or(line.to_string(), |_| format!("{line}, lost"));
        println!(
            "{job:<44}{short:>9.2}{long:>9.2}{:>7.1}{mib:>9}",
            long / short.max(0.01)
        );
    }
    Ok(())
}

/// The seconds and the MiB of each job.
fn measure(directory: &Path, extents: usize) -> Outcome<Vec<(f64, u64)>> {
    let scratch = tempfile::tempdir_in(directory)?;
    let store = scratch.path().join("s");
    make_pool(&store, extents)?;
    let run = |&(lost, line): &(Option<usize>, &str)| {
        lost.map(|node| fs::remove_dir_all(store.join(format!("node-{node}"))))
            .transpose()?;
        let output = Command::new("time")
            .args(["-f", "%e %M", env!("CARGO_BIN_EXE_lrrc")])
            .args(line.split(' '))
            .arg("--quiet")
            .current_dir(&scratch)
            .output()?;
        let said = String::from_utf8(output.stderr)?;
        let figures = said.lines().last().and_then(|line| line.split_once(' '));
        let (seconds, kib) = figures
            .filter(|_| output.status.success())
            .ok_or(format!("`{line}` failed: {said}"))?;
        Ok((seconds.parse()?, kib.parse::<u64>()? >> 10))
    };
    JOBS.iter().map(run).collect()
}

fn make_pool(directory: &Path, extents: usize) -> Outcome<()> {
    let locations =
        Vec::from_iter((1..=NODES).map(|node| format!("{}/node-{node}", directory.display())));
    let locations = Vec::from_iter(locations.iter().map(String::as_str));
    let options = StoreOptions::new().packet_bytes(PACKET_BYTES).sync(false);
    let batch = options
        .create(directory, Some("rs:4+2".parse()?), &locations)?
        .batch()?;
    let content = Vec::from_iter((0..EXTENTS_OF_OBJECT * EXTENT_BYTES).map(|at| (at % 251) as u8));
    for object in 0..extents / EXTENTS_OF_OBJECT {
        batch.put(
            object.to_string(),
            Source::Bytes(&content),
            &PutOptions::new(),
        )?;
    }
    Ok(batch.finish().map(drop)?)
}
