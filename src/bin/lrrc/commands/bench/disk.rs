//! Whole stores, in a directory that is removed afterwards.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use lrrc::{Layout, NodeId, RepairOptions, TreeOptions, VerifyOptions};
use rand_chacha::rand_core::Rng;
use tempfile::TempDir;

use super::{Figures, check, median_gbps, random, timed};
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::process;
use crate::text::{self, quote};

const DEFAULT_SIZE: u64 = 128 << 20;
const CHUNK: u64 = 1 << 20;
const NAME: &str = "input";

pub struct Scratch {
    directory: TempDir,
    input: PathBuf,
    size: u64,
}

impl Scratch {
    pub fn new(parent: &Path, size: Option<u64>, layouts: &[Layout]) -> Result<Self> {
        let failed = || Failure::io(format!("write in {}", quote(parent)));
        fs::read_dir(parent).map_err(failed())?;
        let size = size.unwrap_or(DEFAULT_SIZE);
        check_room(parent, size, layouts)?;
        let directory = TempDir::with_prefix_in("lrrc-bench-", parent).map_err(failed())?;
        let input = directory.path().join(NAME);
        let mut file = File::create(&input).map_err(failed())?;
        for chunk in content(size) {
            process::interruption().map_or(Ok(()), Err)?;
            file.write_all(&chunk).map_err(failed())?;
        }
        // Or else the first sync of a store would be charged for it.
        file.sync_all().map_err(failed())?;
        Ok(Self {
            directory,
            input,
            size,
        })
    }

    pub fn measure(&self, context: &Context, layout: Layout, budget: Duration) -> Result<Figures> {
        let [path, output] = ["store", "output"].map(|name| self.directory.path().join(name));
        let failed = || Failure::io(format!("use {}", quote(self.directory.path())));
        let lose = |node: NodeId| fs::remove_dir_all(path.join(format!("node-{node}")));
        let store = context.options.create(&path, Some(layout), &[])?;
        let store = context.watched(&store, "measuring");

        store.put(NAME, "")?;
        let encode = median_gbps(self.size, budget, || {
            store.delete(NAME)?;
            timed(|| store.put_file(NAME, &self.input))
        })?;

        let nodes = Vec::from_iter(layout.nodes());
        let (last, mut report) = (nodes[layout.n() - 1], Default::default());
        let rebuilds_a_nanosecond = median_gbps(1, budget, || {
            lose(last).map_err(failed())?;
            timed(|| {
                store
                    .repair(&RepairOptions::new().nodes([last]))
                    .map(|done| report = done)
            })
        })?;
        if let Some(status) = report.unfinished.first() {
            return Err(failed()(io::Error::other(status.to_string())));
        }
        check(
            store.verify(&VerifyOptions::new())?.is_healthy(),
            "repairing",
            layout,
        )?;

        let lost = &nodes[..layout.n() - layout.k()];
        lost.iter().copied().try_for_each(lose).map_err(failed())?;
        File::create(&output).map_err(failed())?;
        let decode = median_gbps(self.size, budget, || {
            fs::remove_file(&output).map_err(failed())?;
            timed(|| store.object(NAME)?.save(.., &output, &TreeOptions::new()))
        })?;
        check(
            holds_content(&output, self.size).map_err(failed())?,
            "decoding",
            layout,
        )?;
        fs::remove_dir_all(&path).map_err(failed())?;

        let rebuilt = report.bytes_written as f64;
        Ok(Figures {
            layout,
            bytes: self.size,
            encode,
            decode,
            repair: rebuilt * rebuilds_a_nanosecond,
            read: report.bytes_read as f64 / rebuilt,
            transferred: report.bytes_transferred as f64 / rebuilt,
        })
    }
}

/// Refuses a `size` whose input, store and output would not fit in `directory` together.
fn check_room(directory: &Path, size: u64, layouts: &[Layout]) -> Result<()> {
    // Some file systems do not know their size.
    let space = rustix::fs::statvfs(directory).ok();
    let Some(space) = space.filter(|space| space.f_blocks > 0) else {
        return Ok(());
    };
    let free = space.f_bavail.saturating_mul(space.f_frsize);
    let overheads = layouts.iter().map(|layout| layout.overhead());
    let needed = (size as f64 * (2.0 + overheads.fold(0.0, f64::max))) as u64;
    if needed <= free {
        return Ok(());
    }
    let message = format!(
        "measuring {} takes {} in {}, which has {} free; give a smaller --size",
        text::bytes(size),
        text::bytes(needed),
        quote(directory),
        text::bytes(free)
    );
    Err(Failure::new(Exit::Failed, "io", message))
}

/// The same random bytes every time, in pieces.
fn content(size: u64) -> impl Iterator<Item = Vec<u8>> {
    let mut random = random();
    (0..size).step_by(CHUNK as usize).map(move |offset| {
        let mut chunk = vec![0; CHUNK.min(size - offset) as usize];
        random.fill_bytes(&mut chunk);
        chunk
    })
}

fn holds_content(path: &Path, size: u64) -> io::Result<bool> {
    let (file, mut found) = (File::open(path)?, Vec::new());
    for expected in content(size) {
        found.clear();
        (&file).take(CHUNK).read_to_end(&mut found)?;
        if found != expected {
            return Ok(false);
        }
    }
    Ok(file.metadata()?.len() == size)
}
