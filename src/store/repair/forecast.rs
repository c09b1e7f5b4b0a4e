//! What carrying out the plan for an extent would cost. It is all that a dry run does.

use std::io;
use std::sync::Mutex;

use super::heal::Attempt;
use super::install::{Mended, MendedShard};
use super::job::Repairer;
use super::mend::{DueExtent, ExtentPlan, Step};
use super::rebuild::{Newcomer, Rebuild};
use crate::node::NodeFile;
use crate::store::error::Result;
use crate::store::extent::{Shard, ShardSet};
use crate::sync::Unpoisoned;

impl Repairer<'_> {
    pub fn forecast_mending(&self, extents: impl Iterator<Item = DueExtent> + Send) -> Result<()> {
        let forecasts = Mutex::new(Vec::new());
        self.for_each_plan(extents, |mut plan| {
            let attempt = self.forecast(&mut plan)?;
            forecasts.unpoisoned().extend(self.conclude(plan, attempt));
            Ok(())
        })?;
        let forecasts: Vec<Mended> = std::mem::take(&mut forecasts.unpoisoned());
        if !forecasts.is_empty() && self.view.head.is_stored() {
            self.reading.refresh(&self.reading.view())?;
        }
        for mended in forecasts {
            // Its shards may have been missing only because a writer was retiring it.
            let record = self.reading.look_up(|view| view.extent(mended.extent))?;
            if record.is_some() {
                self.add_to_report(&mended);
            }
        }
        Ok(())
    }

    fn forecast(&self, plan: &mut ExtentPlan<'_>) -> Result<Attempt> {
        let mut all = Attempt::default();
        let Some(set) = &mut plan.set else {
            return Ok(all);
        };
        for step in &plan.steps {
            match step {
                Step::Rename(member) => all.written.push(MendedShard::renamed(member.id)),
                Step::Heal(shard) => all.add(self.forecast_heal(set, *shard, &plan.found)?),
                Step::Rebuild(newcomers) => {
                    for rebuild in self.order_rebuilds(set, newcomers) {
                        all.add(self.forecast_rebuild(set, &rebuild));
                    }
                }
            }
        }
        Ok(all)
    }

    fn forecast_rebuild(&self, set: &mut ShardSet, rebuild: &Rebuild<'_>) -> Attempt {
        self.with_gather(set, rebuild, |gather| gather.forecast_traffic());
        for &Newcomer { member, number, .. } in &rebuild.newcomers {
            let file = Box::new(Unwritten(set.geometry.shard_bytes()));
            let matrix = set.code.matrix(number.0).clone();
            set.insert(Shard::new(&set.manifest, member, number, file, matrix));
        }
        let result = |&newcomer| rebuild.result(set, newcomer);
        Attempt {
            written: rebuild.newcomers.iter().map(result).collect(),
            lost: Vec::new(),
        }
    }
}

/// Stands for a shard that would have been rebuilt, so that later plans can count on it.
struct Unwritten(u64);

impl NodeFile for Unwritten {
    fn size(&self) -> u64 {
        self.0
    }

    fn read_at(&self, _: u64, _: &mut [u8]) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }
}
