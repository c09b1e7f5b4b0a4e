//! Storing and deleting one object.

use std::sync::Arc;

use super::change::{Applied, Change, Write};
use super::context::Writing;
use super::group::Group;
use super::options::{Committed, Condition, PutOptions, Source, Written};
use super::order::Begun;
use super::stage::{Stage, Staged, StagedContent};
use super::tidy::Tidy;
use crate::store::error::{Error, Result, checked_name};
use crate::store::extent::WrittenExtent;
use crate::store::read::ObjectInfo;
use crate::store::status::NodeStatus;

/// Writes of one object each.
#[derive(Clone)]
pub(in crate::store) struct SingleWrites {
    pub writing: Writing,
    pub group: Arc<Group>,
}

impl SingleWrites {
    pub fn put(&self, name: &[u8], source: Source<'_>, options: &PutOptions) -> Result<Written> {
        let stage = Stage::new(&self.writing, name, options)?;
        self.commit(stage.take_in(source, options)?, &options.condition)
    }

    pub fn delete(&self, name: &[u8], condition: Condition) -> Result<Committed> {
        let write = self.begin(Change::Delete(checked_name(name)?), condition);
        let (_, missed) = self.group.commit(&self.writing, write)?;
        Ok(Committed {
            missed,
            replaced: 0,
        })
    }

    pub(super) fn begin(&self, change: Change, condition: Condition) -> Write {
        let begun = Begun::now(&self.writing.order, change.name());
        Write {
            change,
            condition,
            begun,
        }
    }

    pub(super) fn commit(&self, staged: Staged, condition: &Condition) -> Result<Written> {
        let Staged {
            entry,
            content,
            begun,
        } = staged;
        let write = |change| Write {
            change,
            condition: condition.clone(),
            begun,
        };
        match content {
            StagedContent::Memory(bytes) => {
                self.commit_small(write(Change::PutSmall(entry, bytes)))
            }
            StagedContent::Extents(extents) => {
                self.commit_large(write(Change::PutPlaced(entry)), extents)
            }
        }
    }

    pub(super) fn commit_small(&self, write: Write) -> Result<Written> {
        let (applied, missed) = self.group.commit(&self.writing, write)?;
        written(applied, missed)
    }

    fn commit_large(&self, write: Write, extents: Vec<WrittenExtent>) -> Result<Written> {
        self.writing.sync(&extents);
        let mut session = self.writing.session(false)?;
        let mut transaction = session.begin();
        if let Err(refusal) = write.check(&transaction) {
            transaction.commit_unless_idle()?;
            return Err(refusal);
        }
        let intents = Vec::from_iter(extents.iter().map(WrittenExtent::intent));
        for extent in extents {
            transaction.add_extent(extent);
        }
        let applied = write.apply(&mut transaction)?;
        let outcome = transaction.commit()?;
        let tidy = Tidy::due(&self.writing, &session, &outcome.mostly_dead);
        // In this order, so that removing the intent keeps nobody waiting.
        drop(session);
        drop(intents);
        if let Some(tidy) = tidy {
            tidy.run();
        }
        written(applied, outcome.missed)
    }
}

fn written(applied: Applied, missed: Vec<NodeStatus>) -> Result<Written> {
    let object = applied
        .stored
        .ok_or_else(|| Error::invalid("a delete writes no object"))?;
    Ok(Written {
        object: ObjectInfo::of(object),
        replaced: applied.replaced.map(ObjectInfo::of),
        missed,
    })
}
