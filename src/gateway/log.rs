//! Telling whoever runs the gateway what needs their attention.

use std::fmt::{Display, Write};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::sync::Unpoisoned;
use crate::{NodeId, NodeStatus};

/// While the same nodes stay away, degraded writes get one line in this time.
const QUIET: Duration = Duration::from_secs(10);

pub(super) struct Log {
    sink: Box<dyn Fn(&str) + Send + Sync>,
    last_degraded: Mutex<Option<Degraded>>,
}

/// A line about a degraded write.
struct Degraded {
    nodes: Vec<NodeId>,
    at: Instant,
    untold_since: u64,
}

impl Log {
    pub fn new(sink: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self {
            sink: Box::new(sink),
            last_degraded: Mutex::default(),
        }
    }

    pub fn line(&self, line: impl Display) {
        (self.sink)(&line.to_string());
    }

    /// Tells of a write to `name` if it `missed` any node.
    pub fn write(&self, name: &str, missed: &[NodeStatus]) {
        if missed.is_empty() {
            return;
        }
        let nodes = Vec::from_iter(missed.iter().map(|status| status.node));
        let mut last = self.last_degraded.unpoisoned();
        if let Some(last) = last.as_mut()
            && last.nodes == nodes
            && last.at.elapsed() < QUIET
        {
            last.untold_since += 1;
            return;
        }
        let earlier = last.replace(Degraded {
            nodes,
            at: Instant::now(),
            untold_since: 0,
        });
        drop(last);

        let mut line = format!("degraded write of {name:?}");
        if let Some(count @ 1..) = earlier.map(|earlier| earlier.untold_since) {
            let _ = write!(line, ", and {count} more since the last report");
        }
        let causes = Vec::from_iter(missed.iter().map(NodeStatus::to_string)).join("; ");
        self.line(format_args!("{line}: {causes}; run `lrrc repair`"));
    }
}
