//! Whole stores, in a directory that is removed afterwards.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use lrrc::{Layout, NodeId, RepairOptions, RepairReport, TreeOptions, VerifyOptions};
use tempfile::TempDir;

use super::speeds_report::Figures;
use super::{check, check_finished, content, last_node, machine, median_speed, timed};
use crate::context::Context;
use crate::exit::{Failure, Result};
use crate::process;
use crate::text::quote;

pub const DEFAULT_SIZE: u64 = 128 << 20;
/// The input and the output lie beside the store.
pub const COPIES: u32 = 2;
/// What checksums add to a shard at most.
const CHECKSUM_SHARE: f64 = 0.002;
/// Room on each node for its marker, catalog, reserve and folders.
const NODE_EXTRA: f64 = (2 << 20) as f64;
const NAME: &str = "input";

pub struct Scratch {
    directory: TempDir,
    input: PathBuf,
    size: u64,
}

impl Scratch {
    pub fn new(parent: &Path, size: u64) -> Result<Self> {
        let failed = || cannot_write_in(parent);
        let directory = new_directory(parent)?;
        let input = directory.path().join(NAME);
        let mut file = File::create(&input).map_err(failed())?;
        for chunk in content::chunks(size) {
            process::check_interruption()?;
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

    pub fn measure(
        &self,
        context: &Context,
        layout: Layout,
        without: &[NodeId],
        budget: Duration,
    ) -> Result<Figures> {
        let [path, output] = ["store", "output"].map(|name| self.directory.path().join(name));
        let failed = || Failure::io(format!("use {}", quote(self.directory.path())));
        let lose = |node: NodeId| fs::remove_dir_all(path.join(format!("node-{node}")));
        let store = context.options.create(&path, Some(layout), &[])?;
        let store = context.watched(&store, "measuring");

        store.put(NAME, "")?;
        let encode = median_speed(self.size, budget, || {
            store.delete(NAME)?;
            timed(|| store.put_file(NAME, &self.input))
        })?;

        let nodes = Vec::from_iter(layout.nodes());
        let last = last_node(layout, without);
        let options = context.options.clone().without(without.iter().copied());
        let repairing = context.watched(&options.open(&path)?, "measuring");
        let mut report = RepairReport::default();
        let rebuilds_a_second = median_speed(1, budget, || {
            lose(last).map_err(failed())?;
            let repair = || repairing.repair(&RepairOptions::new().nodes([last]));
            let time = timed(|| repair().map(|done| report = done))?;
            check_finished(&report, layout)?;
            if !without.is_empty() {
                // The nodes that were away return, and learn of the repair.
                store.repair(&RepairOptions::new().quick(true))?;
            }
            Ok(time)
        })?;
        check(
            store.verify(&VerifyOptions::new())?.is_healthy(),
            "repairing",
            layout,
        )?;

        let lost = &nodes[..layout.n() - layout.k()];
        lost.iter().copied().try_for_each(lose).map_err(failed())?;
        File::create(&output).map_err(failed())?;
        let decode = median_speed(self.size, budget, || {
            fs::remove_file(&output).map_err(failed())?;
            timed(|| store.object(NAME)?.save(.., &output, &TreeOptions::new()))
        })?;
        let is_right = File::open(&output).and_then(|file| content::is_in(file, self.size));
        check(is_right.map_err(failed())?, "decoding", layout)?;
        fs::remove_dir_all(&path).map_err(failed())?;

        let rebuilt = report.bytes_written as f64;
        Ok(Figures {
            layout,
            bytes: self.size,
            encode,
            decode,
            repair: rebuilt * rebuilds_a_second,
            read: report.bytes_read as f64 / rebuilt,
            transferred: report.bytes_transferred as f64 / rebuilt,
        })
    }
}

/// Refuses a `size` whose store would not fit in `directory` beside so many plain `copies` of it.
pub fn check_room(directory: &Path, size: u64, layout: Layout, copies: u32) -> Result<()> {
    fs::read_dir(directory).map_err(cannot_write_in(directory))?;
    let shard = size as f64 * layout.overhead() / layout.n() as f64;
    let node = shard * (1.0 + CHECKSUM_SHARE) + NODE_EXTRA;
    let needed = node * layout.n() as f64 + size as f64 * f64::from(copies);
    let largest = if copies > 0 { size } else { shard as u64 };
    machine::check_disk(directory, size, needed as u64, largest)
}

/// A directory in `parent` that is removed afterwards, also after Ctrl-C.
pub fn new_directory(parent: &Path) -> Result<TempDir> {
    process::begin_writing("the benchmark's files are removed");
    TempDir::with_prefix_in("lrrc-bench-", parent).map_err(cannot_write_in(parent))
}

fn cannot_write_in(directory: &Path) -> impl FnOnce(io::Error) -> Failure {
    Failure::io(format!("write in {}", quote(directory)))
}
