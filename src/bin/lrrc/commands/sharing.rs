//! Nodes that would be lost together, as `init`, `status` and `verify` tell of them.

use lrrc::{Health, NodeId, Sharing};
use serde_json::{Value, json};

use crate::text::{self, count};

/// The margin of safety, counted in file systems and in hosts.
pub struct Margin<'a> {
    pub sharing: &'a Sharing,
    /// How many nodes the store has.
    pub nodes: usize,
    /// How many more of them can be lost. `None` if something is lost already.
    pub bearable_losses: Option<usize>,
    /// What tells the nodes' zones and the margin in those, if the store has been checked.
    pub zones: Option<&'a Health>,
}

impl Margin<'_> {
    pub fn lines(&self) -> Vec<String> {
        let Sharing {
            file_systems,
            hosts,
            ..
        } = self.sharing;
        let (Some(bearable_file_systems), Some(bearable_hosts)) =
            (self.file_systems(), self.hosts())
        else {
            return Vec::new();
        };
        // One group of the same nodes, as in a first store, says nothing new as a host.
        if file_systems.len() == 1 && file_systems == hosts && bearable_file_systems == 0 {
            let nodes = self.name(&file_systems[0]);
            return vec![format!(
                "{nodes} share one file system, so its loss is not covered"
            )];
        }
        let lines = [
            self.line(file_systems, "file system", bearable_file_systems),
            self.line(hosts, "host", bearable_hosts),
        ];
        lines.into_iter().flatten().collect()
    }

    pub fn json(&self) -> Value {
        json!({
            "shared_file_systems": self.sharing.file_systems,
            "shared_hosts": self.sharing.hosts,
            "bearable_file_systems": self.file_systems(),
            "bearable_hosts": self.hosts(),
        })
    }

    fn file_systems(&self) -> Option<usize> {
        let by_nodes = self.sharing.bearable_file_systems(self.bearable_losses?);
        Some(by_nodes.max(self.by_zones(&self.sharing.file_systems).unwrap_or(0)))
    }

    fn hosts(&self) -> Option<usize> {
        let by_nodes = self.sharing.bearable_hosts(self.bearable_losses?);
        Some(by_nodes.max(self.by_zones(&self.sharing.hosts).unwrap_or(0)))
    }

    /// Where each group lies within one zone, as many groups can be lost as zones.
    fn by_zones(&self, groups: &[Vec<NodeId>]) -> Option<usize> {
        let health = self.zones?;
        let zone_of = |node: &NodeId| {
            let found = health.nodes.iter().find(|other| other.status.node == *node);
            found?.zone.as_deref()
        };
        let is_in_one_zone = |group: &Vec<NodeId>| {
            let first = group.first().and_then(zone_of);
            first.is_some() && group.iter().all(|node| zone_of(node) == first)
        };
        if groups.iter().all(is_in_one_zone) {
            health.bearable_zones
        } else {
            None
        }
    }

    fn line(&self, groups: &[Vec<NodeId>], unit: &str, bearable: usize) -> Option<String> {
        let (first, others) = groups.split_first()?;
        let others = others.iter().map(|group| text::nodes(group));
        let mut others = Vec::from_iter(others).join(" and ");
        if !others.is_empty() {
            others = format!(", as do {others}");
        }
        let margin = match bearable {
            0 => format!("the loss of one {unit} is not covered"),
            some => format!("any {} can be lost", count(some, unit)),
        };
        Some(format!(
            "{} share a {unit}{others}: {margin}",
            self.name(first)
        ))
    }

    fn name(&self, group: &[NodeId]) -> String {
        if group.len() == self.nodes {
            "all nodes".into()
        } else {
            text::nodes(group)
        }
    }
}
