//! `--link`: a store whose nodes are lost in turn, and rebuilt by the real repair over one link.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use lrrc::code::Fallback;
use lrrc::node::{DirectoryNode, Node};
use lrrc::{Layout, NodeId, PutOptions, RepairOptions, Store, VerifyOptions};

use super::link::{Helper, Link};
use super::memory_node::MemoryNode;
use super::{DEFAULT_MEMORY, check, check_finished, content, disk, machine, memory_needed};
use crate::args::Bench;
use crate::commands::traffic::moved_per_byte;
use crate::context::Context;
use crate::exit::{Failure, Result};
use crate::process;
use crate::text::quote;

const NAME: &str = "input";
/// The time on the link that the default size gives one rebuild, and all those of a layout.
const REBUILD_SECONDS: f64 = 0.3;
const LAYOUT_SECONDS: f64 = 4.0;
/// With less, metadata would take a share of the link that it does not on a full node. And under
/// one stripe, which is at most 1 MiB, `msr` and `regen` store plain Reed-Solomon.
pub const LEAST_SIZE: u64 = 2 << 20;
/// What the buffers of a repair take at most.
const BUFFERS: u64 = 128 << 20;

/// The rebuild of one node.
pub struct Rebuild {
    pub node: NodeId,
    /// Until the first packet was asked for: reading markers and the catalog, and planning. It does
    /// not grow with the data, so it is no part of the speed.
    pub setup: Duration,
    /// From then until the repair ended.
    pub time: Duration,
    pub helpers: usize,
    pub written: u64,
    pub read: u64,
    /// All that passed through the link in that time.
    pub carried: u64,
    pub fallback: Option<Fallback>,
}

/// The rebuilds of all the nodes of one layout that are not left out.
pub struct Rebuilds {
    pub layout: Layout,
    pub bytes: u64,
    pub nodes: Vec<Rebuild>,
}

/// What is measured for one layout.
pub struct Trial<'a> {
    pub layout: Layout,
    size: u64,
    rate: f64,
    without: &'a [NodeId],
}

impl<'a> Trial<'a> {
    /// Fails if the trial would not fit in memory, or on the disk.
    pub fn new(args: &'a Bench, layout: Layout, rate: f64) -> Result<Self> {
        let mut trial = Self {
            layout,
            size: 0,
            rate,
            without: &args.without,
        };
        trial.size = args.size.unwrap_or_else(|| trial.default_size());
        let size = trial.size;
        match &args.dir {
            Some(directory) => disk::check_room(directory, size, layout, 0)?,
            None => {
                let needed = memory_needed(layout, size, trial.growth())?;
                machine::check_memory(size, needed + BUFFERS)?;
            }
        }
        Ok(trial)
    }

    /// Bytes of memory for each byte of data. A shard may be held twice while it grows.
    fn growth(&self) -> u64 {
        self.layout.overhead().ceil() as u64 + 1
    }

    fn default_size(&self) -> u64 {
        let seconds = REBUILD_SECONDS.min(LAYOUT_SECONDS / self.layout.n() as f64);
        let size = (seconds * self.rate / self.traffic_per_byte_of_data()) as u64;
        let size = size.min(DEFAULT_MEMORY / self.growth()).max(LEAST_SIZE);
        size.next_multiple_of(1 << 20)
    }

    /// The bytes that one rebuild moves, for each byte of data in the store.
    fn traffic_per_byte_of_data(&self) -> f64 {
        let held = self.layout.overhead() / self.layout.n() as f64;
        held * moved_per_byte(self.layout, self.without.len())
    }

    /// About how long the link will be busy.
    pub fn seconds(&self) -> f64 {
        let rebuilds = (self.layout.n() - self.without.len()) as f64;
        rebuilds * self.size as f64 * self.traffic_per_byte_of_data() / self.rate
    }

    /// Keeps the nodes in `directory`, or else in memory.
    pub fn measure(&self, context: &Context, directory: Option<&Path>) -> Result<Rebuilds> {
        let mut cluster = TrialNodes {
            context,
            root: directory.map(|directory| directory.join("store")),
            nodes: Vec::new(),
        };
        cluster.nodes = self
            .layout
            .nodes()
            .map(|node| cluster.blank(node))
            .collect();
        self.fill(&cluster)?;
        let mut nodes = Vec::new();
        for node in self.layout.nodes() {
            if !self.without.contains(&node) {
                nodes.push(self.rebuild(&mut cluster, node)?);
            }
        }
        self.check_content(&cluster)?;
        cluster.remove("")?;
        Ok(Rebuilds {
            layout: self.layout,
            bytes: self.size,
            nodes,
        })
    }

    fn fill(&self, cluster: &TrialNodes<'_>) -> Result<()> {
        let options = &cluster.context.options;
        let store = options.create_nodes(self.layout, cluster.nodes.clone())?;
        let mut writer = store.writer(NAME, &PutOptions::new())?;
        for chunk in content::chunks(self.size) {
            process::check_interruption()?;
            let written = writer.write_all(&chunk);
            written.map_err(Failure::io("store the data to measure"))?;
        }
        writer.finish()?;
        Ok(())
    }

    fn rebuild(&self, cluster: &mut TrialNodes<'_>, lost: NodeId) -> Result<Rebuild> {
        cluster.remove(&format!("node-{lost}"))?;
        cluster.nodes[lost.index()] = cluster.blank(lost);
        let link = Link::new(self.rate);
        let as_seen_by_newcomer = |(index, node): (usize, &Arc<dyn Node>)| -> Arc<dyn Node> {
            if index == lost.index() {
                return Arc::clone(node);
            }
            Arc::new(Helper {
                node: Arc::clone(node),
                link: Arc::clone(&link),
            })
        };
        let nodes = cluster.nodes.iter().enumerate().map(as_seen_by_newcomer);
        let store = cluster.open(nodes.collect(), self.without)?;

        let began = link.now();
        let report = store.repair(&RepairOptions::new().nodes([lost]))?;
        let ended = link.now();
        let first_request = link.first_request().unwrap_or(began);
        process::check_interruption()?;
        check_finished(&report, self.layout)?;
        let rebuild = Rebuild {
            node: lost,
            setup: first_request.time - began.time,
            time: ended.time - first_request.time,
            helpers: report.helpers.len(),
            written: report.bytes_written,
            read: report.bytes_read,
            carried: ended.carried - first_request.carried,
            fallback: report.nodes.get(&lost).and_then(|work| work.fallback),
        };
        if !self.without.is_empty() {
            // The nodes that were away return and learn of the repair, before the next is lost.
            let store = cluster.open(cluster.nodes.clone(), &[])?;
            store.repair(&RepairOptions::new().quick(true))?;
        }
        Ok(rebuild)
    }

    /// Checks every packet, and decodes from enough sets of k nodes to take in every node.
    fn check_content(&self, cluster: &TrialNodes<'_>) -> Result<()> {
        let layout = self.layout;
        let store = cluster.open(cluster.nodes.clone(), &[])?;
        let health = store.verify(&VerifyOptions::new())?;
        check(health.is_healthy(), "repairing", layout)?;
        for first in (0..layout.n()).step_by(layout.k()) {
            let others = layout.nodes().cycle().skip(first + layout.k());
            let others = Vec::from_iter(others.take(layout.n() - layout.k()));
            let object = cluster.open(cluster.nodes.clone(), &others)?.object(NAME)?;
            let is_right = content::is_in(object.reader(), self.size);
            let is_right = is_right.map_err(Failure::io("read the measured data back"))?;
            check(is_right, "repairing", layout)?;
        }
        Ok(())
    }
}

/// The nodes of one trial.
struct TrialNodes<'a> {
    context: &'a Context,
    /// Where they lie, unless in memory.
    root: Option<PathBuf>,
    nodes: Vec<Arc<dyn Node>>,
}

impl TrialNodes<'_> {
    fn blank(&self, node: NodeId) -> Arc<dyn Node> {
        match &self.root {
            Some(root) => Arc::new(DirectoryNode::new(root.join(format!("node-{node}")))),
            None => Arc::new(MemoryNode::default()),
        }
    }

    /// Removes a directory under the root, or with an empty name the root itself.
    fn remove(&self, name: &str) -> Result<()> {
        let Some(root) = &self.root else {
            return Ok(());
        };
        let path = root.join(name);
        fs::remove_dir_all(&path).map_err(Failure::io(format!("remove {}", quote(&path))))
    }

    fn open(&self, nodes: Vec<Arc<dyn Node>>, without: &[NodeId]) -> Result<Store> {
        let options = self
            .context
            .options
            .clone()
            .without(without.iter().copied());
        let store = options.open_nodes(nodes)?;
        Ok(self.context.watched(&store, "measuring"))
    }
}
