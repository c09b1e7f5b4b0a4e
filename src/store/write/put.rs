//! Storing and deleting one object.

use std::sync::Arc;

use super::change::{self, Applied, Change};
use super::group::Group;
use super::options::{Committed, Condition, PutOptions, Source, Written};
use super::repack::tidy;
use super::stage::{Stage, Staged};
use crate::shard::ExtentRecord;
use crate::store::catalog::Catalog;
use crate::store::error::{Error, Result, checked_name};
use crate::store::progress::Meter;
use crate::store::read::ObjectInfo;
use crate::store::status::NodeStatus;

/// What every way of writing starts from.
#[derive(Clone)]
pub(in crate::store) struct Writing {
    pub catalog: Arc<Catalog>,
    pub group: Arc<Group>,
    pub meter: Meter,
}

impl Writing {
    pub fn put(&self, name: &[u8], source: Source<'_>, options: &PutOptions) -> Result<Written> {
        let staged = self.stage(name, options)?.take_in(source, options)?;
        self.commit(staged, &options.condition)
    }

    pub fn delete(&self, name: &[u8], condition: Condition) -> Result<Committed> {
        let change = Change::Delete(checked_name(name)?);
        let (_, missed) = self
            .group
            .commit(&self.catalog, &self.meter, change, condition)?;
        Ok(Committed {
            missed,
            replaced: 0,
        })
    }

    pub(super) fn stage(&self, name: &[u8], options: &PutOptions) -> Result<Stage> {
        Stage::new(&self.catalog, &self.meter, checked_name(name)?, options)
    }

    pub(super) fn commit(&self, staged: Staged, condition: &Condition) -> Result<Written> {
        match staged {
            Staged::Small(entry, content) => {
                self.commit_small(Change::Put(entry, content), condition)
            }
            Staged::Large(entry, draft, session) => {
                let mut transaction = session.begin()?;
                transaction.add_extent(draft, ExtentRecord::new(false, entry.size()));
                let replaced = change::put(&mut transaction, &entry, condition)?;
                let outcome = transaction.commit()?;
                tidy(&session, &outcome.mostly_dead);
                written([Some(entry), replaced], outcome.missed)
            }
        }
    }

    pub(super) fn commit_small(&self, change: Change, condition: &Condition) -> Result<Written> {
        let (catalog, condition) = (&self.catalog, condition.clone());
        let (applied, missed) = self.group.commit(catalog, &self.meter, change, condition)?;
        written(applied, missed)
    }
}

fn written(applied: Applied, missed: Vec<NodeStatus>) -> Result<Written> {
    let [object, replaced] = applied.map(|entry| entry.map(ObjectInfo::of));
    let object = object.ok_or_else(|| Error::invalid("a delete writes no object"))?;
    Ok(Written {
        object,
        replaced,
        missed,
    })
}
