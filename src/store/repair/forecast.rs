//! What carrying out the plan for an extent would cost. It is all that a dry run does.

use std::io;
use std::sync::Mutex;

use super::heal::Attempt;
use super::install::{Mended, MendedShard};
use super::job::Repairer;
use super::mend::{Due, ExtentPlan, Step};
use super::rebuild::{Newcomer, Rebuild};
use crate::node::NodeFile;
use crate::store::error::Result;
use crate::store::extent::{Shard, ShardSet};
use crate::sync::Unpoisoned;

impl Repairer<'_> {
    pub fn foretell_mending(&self, extents: impl Iterator<Item = Due> + Send) -> Result<()> {
        let foretold = Mutex::new(Vec::new());
        self.for_each_plan(extents, |mut plan| {
            let attempt = self.foretell(&mut plan)?;
            foretold.unpoisoned().extend(self.conclude(plan, attempt));
            Ok(())
        })?;
        let foretold: Vec<Mended> = std::mem::take(&mut foretold.unpoisoned());
        if !foretold.is_empty() && self.view.head.is_stored() {
            self.reading.refresh(&self.reading.view())?;
        }
        for mended in foretold {
            // Its shards may have been missing only because a writer was retiring it.
            if self
                .reading
                .look_up(|view| view.extent(mended.extent))?
                .is_some()
            {
                self.credit(&mended);
            }
        }
        Ok(())
    }

    fn foretell(&self, plan: &mut ExtentPlan<'_>) -> Result<Attempt> {
        let mut all = Attempt::default();
        let Some(set) = &mut plan.set else {
            return Ok(all);
        };
        for step in &plan.steps {
            match step {
                Step::Rename(member) => all.written.push(MendedShard::renamed(member.id)),
                Step::Heal(shard) => all.add(self.foretell_heal(set, *shard, &plan.found)?),
                Step::Rebuild(newcomers) => {
                    for rebuild in self.order_rebuilds(set, newcomers) {
                        all.add(self.foretell_rebuild(set, &rebuild));
                    }
                }
            }
        }
        Ok(all)
    }

    fn foretell_rebuild(&self, set: &mut ShardSet, rebuild: &Rebuild<'_>) -> Attempt {
        self.with_gather(set, rebuild, |gather| gather.foretell_traffic());
        for &Newcomer { member, number, .. } in &rebuild.newcomers {
            let file = Box::new(Unwritten(set.geometry.shard_bytes()));
            let matrix = set.code.matrix(number.0).clone();
            set.insert(Shard::new(&set.manifest, (member, number), file, matrix));
        }
        Attempt {
            written: rebuild
                .newcomers
                .iter()
                .map(|&n| rebuild.result(set, n))
                .collect(),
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
