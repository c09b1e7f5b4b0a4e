//! The records of a commit and its runs, merged into one sorted sequence.

use std::ops::Range;
use std::sync::Arc;

use super::runs::Runs;
use crate::shard::{Block, RunInfo};
use crate::store::error::Result;

/// A key and its value, in the block that holds them.
#[derive(Clone)]
pub(super) struct Record {
    block: Arc<Block>,
    index: usize,
}

impl Record {
    pub fn key(&self) -> &[u8] {
        self.block.record(self.index).0
    }

    /// Empty if the record deletes its key.
    pub fn value(&self) -> &[u8] {
        self.block.record(self.index).1
    }
}

/// Sorted records: a commit's own, or a run.
#[derive(Clone)]
pub(super) enum Layer {
    Recent(Arc<Block>),
    Run(RunInfo),
}

impl Layer {
    /// The layers of a commit's `recent` records and its `runs`, in the order that lookups need.
    pub fn newest_first(recent: &Arc<Block>, runs: &[RunInfo]) -> impl Iterator<Item = Self> {
        let recent = Self::Recent(Arc::clone(recent));
        std::iter::once(recent).chain(runs.iter().copied().map(Self::Run))
    }
}

/// A position in one layer: the record at each level, from the root down. Empty at the end.
struct Cursor {
    layer: Layer,
    path: Vec<Record>,
}

impl Cursor {
    fn at(layer: Layer, runs: &Runs, key: &[u8]) -> Result<Self> {
        let block = match &layer {
            Layer::Recent(block) => Arc::clone(block),
            Layer::Run(run) => runs.block(run.id, run.root..run.size)?,
        };
        let index = block.position(key);
        let path = vec![Record { block, index }];
        let mut cursor = Self { layer, path };
        cursor.descend(runs, key)?;
        Ok(cursor)
    }

    fn record(&self) -> Option<&Record> {
        self.path.last()
    }

    fn advance(&mut self, runs: &Runs) -> Result<()> {
        self.step();
        self.descend(runs, &[])
    }

    fn step(&mut self) {
        if let Some(record) = self.path.last_mut() {
            record.index += 1;
        }
    }

    /// Goes on from the end of the path to the first record of level 0 that is at `key` or later.
    fn descend(&mut self, runs: &Runs, key: &[u8]) -> Result<()> {
        while let Some(Record { block, index }) = self.path.last() {
            if *index == block.len() {
                self.path.pop();
                self.step();
            } else if block.level == 0 {
                break;
            } else {
                let block = self.child(runs, block, *index)?;
                let index = block.position(key);
                self.path.push(Record { block, index });
            }
        }
        Ok(())
    }

    fn child(&self, runs: &Runs, parent: &Block, index: usize) -> Result<Arc<Block>> {
        let lost = || runs.cluster.catalog_lost();
        let Layer::Run(run) = &self.layer else {
            return Err(lost());
        };
        let is_before_root = |bytes: &Range<u64>| bytes.end <= run.root;
        let bytes = parent
            .child(index)
            .filter(is_before_root)
            .ok_or_else(lost)?;
        let child = runs.block(run.id, bytes)?;
        let (key_in_parent, _) = parent.record(index);
        let last_key = || child.record(child.len() - 1).0;
        let fits = child.level == parent.level - 1 && last_key() == key_in_parent;
        fits.then_some(child).ok_or_else(lost)
    }
}

/// The newest record of `key` in `layers`, which come newest first.
pub(super) fn find(
    layers: impl Iterator<Item = Layer>,
    runs: &Runs,
    key: &[u8],
) -> Result<Option<Record>> {
    for layer in layers {
        let record = Cursor::at(layer, runs, key)?.path.pop();
        if let Some(record) = record.filter(|record| record.key() == key) {
            return Ok(Some(record));
        }
    }
    Ok(None)
}

/// The newest record of each key, in order. Deletes are among them.
pub(super) struct Records {
    runs: Arc<Runs>,
    /// The newest layer first.
    cursors: Vec<Cursor>,
    last: Option<Record>,
}

impl Records {
    pub fn starting_at(
        layers: impl Iterator<Item = Layer>,
        runs: &Arc<Runs>,
        key: &[u8],
    ) -> Result<Self> {
        let cursors = layers.map(|layer| Cursor::at(layer, runs, key));
        Ok(Self {
            cursors: cursors.collect::<Result<_>>()?,
            runs: Arc::clone(runs),
            last: None,
        })
    }

    pub fn next(&mut self) -> Result<Option<Record>> {
        // The cursors pass the last record only now, so that a caller who stops before a lost block
        // does not fail.
        if let Some(last) = &self.last {
            for cursor in &mut self.cursors {
                if cursor.record().is_some_and(|at| at.key() == last.key()) {
                    cursor.advance(&self.runs)?;
                }
            }
        }
        let heads = self.cursors.iter().filter_map(Cursor::record);
        let next = heads.min_by(|a, b| a.key().cmp(b.key())).cloned();
        if let (Some(last), Some(next)) = (&self.last, &next)
            && next.key() <= last.key()
        {
            return Err(self.runs.cluster.catalog_lost());
        }
        self.last.clone_from(&next);
        Ok(next)
    }
}
