//! One process, and its calls to the store.

use std::io::Write;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use lrrc::node::Node;
use lrrc::{
    Error, MoveOptions, MoveReport, NodeId, NodeOptions, NodeStatus, PutOptions, RepairOptions,
    RepairReport, Result, Source, Store, TreeOptions,
};

use super::history::{Op, Pace, Setting, Traits, set_of, sites_of};
use crate::simulator::history::NAMES;
use crate::simulator::model::{Set, Value};
use crate::simulator::node::Nodes;

/// A simulated wait only counts its pauses.
const LONG_WAIT: Duration = Duration::from_secs(3600);
/// A capacity that no history reaches.
pub const AMPLE: u64 = 1 << 40;

#[derive(Clone)]
pub struct Client {
    pub store: Store,
    pub process: u64,
    /// The sites that its store looks at for certain.
    pub listed: Set,
    /// One for each site.
    nodes: Vec<Arc<dyn Node>>,
    buckets: Set,
}

/// An operation, with all that it needs of the model.
#[derive(Clone)]
pub struct Task {
    pub client: usize,
    pub op: Op,
    /// The objects that it writes, in order.
    pub values: Vec<(usize, Value)>,
    /// The nodes that it is for.
    pub nodes: Vec<NodeId>,
    /// A repair must name the nodes if one may be blank.
    pub may_find_blank_nodes: bool,
    /// What an undo goes back to.
    pub time: Option<SystemTime>,
}

#[derive(Debug)]
pub enum Answer {
    /// The nodes that the commit missed.
    Committed(Vec<NodeStatus>),
    Absent,
    Read(Vec<Result<Vec<u8>>>),
    Repaired(Box<RepairReport>),
    Moved(MoveReport),
}

impl Client {
    pub fn start(
        sites: &Nodes,
        setting: &Setting,
        clock: &Arc<AtomicU64>,
        list: &[usize],
    ) -> Result<Self> {
        sites.start(|options, nodes| {
            let listed = list.iter().map(|&site| Arc::clone(&nodes[site])).collect();
            let options = options
                .packet_bytes(setting.packet_bytes)
                .clock_for_simulation(Arc::clone(clock))
                .lock_wait(LONG_WAIT * u32::from(setting.waits_for_lock));
            let store = options.open_nodes(listed)?;
            Ok(Self {
                store,
                process: sites.world().process,
                listed: set_of(list.iter().copied()),
                nodes,
                buckets: setting.buckets,
            })
        })
    }

    pub fn run(&self, task: &Task) -> Result<Answer> {
        let store = &self.store;
        let options = PutOptions::new().modified(SystemTime::UNIX_EPOCH);
        let content = |index: usize| &task.values[index].1.as_ref().unwrap()[..];
        let missed = match task.op {
            Op::Put(name, _) => {
                let source = Source::Bytes(content(0));
                store.put_with(NAMES[name], source, &options)?.missed
            }
            Op::Stream(name, _) => {
                let mut writer = store.writer(NAMES[name], &options)?;
                let written = writer.write_all(content(0));
                written.map_err(|error| error.downcast::<Error>().unwrap())?;
                writer.finish()?.missed
            }
            Op::Batch(ref items) => {
                let batch = store.batch()?;
                for (index, &(name, _)) in items.iter().enumerate() {
                    batch.put(NAMES[name], Source::Bytes(content(index)), &options)?;
                }
                batch.finish()?.missed
            }
            Op::Delete(name) => match store.delete(NAMES[name]) {
                Err(Error::NotFound { .. }) => return Ok(Answer::Absent),
                deleted => deleted?.missed,
            },
            Op::Purge(name) => {
                let batch = store.batch()?;
                match batch.purge(NAMES[name]) {
                    Err(Error::NotFound { .. }) => return Ok(Answer::Absent),
                    purged => purged?,
                };
                batch.finish()?.missed
            }
            Op::Undo(name, _) => {
                match store.undo(NAMES[name], task.time.unwrap(), &TreeOptions::new()) {
                    Err(Error::NotFound { .. }) => return Ok(Answer::Absent),
                    undone => {
                        let report = undone?;
                        assert!(report.failed.is_empty(), "an undo failed: {report:?}");
                        report.missed
                    }
                }
            }
            Op::Read => return Ok(Answer::Read(NAMES.map(|name| store.get(name)).into())),
            Op::Repair | Op::QuickRepair | Op::RebuildCatalog => {
                let named = task.nodes.iter().filter(|_| task.may_find_blank_nodes);
                let options = RepairOptions::new()
                    .nodes(named.copied())
                    .quick(matches!(task.op, Op::QuickRepair))
                    .rebuild_catalog(matches!(task.op, Op::RebuildCatalog));
                return Ok(Answer::Repaired(store.repair(&options)?.into()));
            }
            Op::Add(sites, mut traits) => {
                if sites & self.buckets != 0 {
                    traits.capacity.get_or_insert(AMPLE);
                }
                let nodes = sites_of(sites).map(|site| Arc::clone(&self.nodes[site]));
                store
                    .add_own_nodes(nodes.collect(), &node_options(traits))?
                    .missed
            }
            Op::SetNode(_, traits) => store.set_node(task.nodes[0], &node_options(traits))?.missed,
            Op::SetMaxAway(nodes) => store.set_max_away(nodes)?.missed,
            Op::Remove(_, pace) => {
                return self.at(pace, |store, how| store.remove_nodes(&task.nodes, how));
            }
            Op::Rebalance(pace) => return self.at(pace, Store::rebalance),
            Op::Convert(layout, pace) => {
                return self.at(pace, |store, how| {
                    store.convert(layout.parse().unwrap(), how)
                });
            }
        };
        Ok(Answer::Committed(missed))
    }

    fn at(
        &self,
        pace: Pace,
        run: impl FnOnce(&Store, &MoveOptions) -> Result<MoveReport>,
    ) -> Result<Answer> {
        let options = MoveOptions::new().dry_run(pace == Pace::DryRun);
        let report = match pace {
            Pace::ToTheEnd | Pace::DryRun => run(&self.store, &options),
            Pace::OneExtent => run(&self.store, &options.time_limit(Duration::ZERO)),
            Pace::Cancelled(last) => {
                let reports = AtomicUsize::new(0);
                let store = self.store.with_progress(move |_| {
                    if reports.fetch_add(1, Relaxed) < last {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    }
                });
                run(&store, &options)
            }
        };
        report.map(Answer::Moved)
    }
}

fn node_options(traits: Traits) -> NodeOptions {
    let mut options = NodeOptions::new();
    if let Some(zone) = traits.zone {
        options = options.zone(format!("zone {zone}"));
    }
    if let Some(bytes) = traits.capacity {
        options = options.capacity(bytes);
    }
    options
}

/// The site that a node is at, or is missing from.
pub fn site_of(status: &NodeStatus) -> Option<usize> {
    status.location.strip_prefix("site ")?.parse().ok()
}
