//! The nodes' lists of files, set beside the catalog's list of extents.

use crate::code::NodeId;
use crate::node::NodeKind;
use crate::shard::{ExtentId, FileName, Role};
use crate::store::catalog::{Basis, View};
use crate::store::error::Result;

/// A store with more extents is listed a folder at a time, which bounds the memory that it takes.
const MANY_EXTENTS: u64 = 50_000;

/// A file that the catalog has no use for.
#[derive(Clone, Copy)]
pub(in crate::store) struct Stray {
    pub file: FileName,
    pub node: NodeId,
    /// Whether more nodes have the extent than a delete may miss, and enough to read it.
    is_widespread: bool,
}

impl Stray {
    pub fn counter(&self) -> u64 {
        self.file.extent.version.counter
    }

    /// Whether its write came before some commit or intent of this store's history, no commit of
    /// that time is in doubt, and there is a reason why it was left. A commit on a quorum then shows
    /// it retired or abandoned.
    pub fn is_accounted_for(&self, view: &View) -> bool {
        let (head, counter) = (&view.head, self.counter());
        let was_cut_off = head.basis == Basis::Format1
            || counter <= head.commit.cut_off
            || head.intents().next().is_some();
        counter <= head.highest_counter
            && !head.commit.doubtful.contains(&counter)
            && (was_cut_off || !self.is_widespread)
    }

    /// What a person is told of files that are not accounted for.
    pub fn note_on_kept(files: usize) -> Option<String> {
        (files > 0).then(|| {
            format!(
                "{files} files on the nodes belong to no object, and nothing shows that they were \
                 deleted; they are kept, and `lrrc repair STORE --rebuild-catalog` takes in any \
                 objects among them"
            )
        })
    }
}

#[derive(Default)]
pub(in crate::store) struct Inventory {
    /// The extents of which one of the nodes that were asked about has no finished shard.
    pub lacking: Vec<ExtentId>,
    pub strays: Vec<Stray>,
}

impl Inventory {
    pub fn take(view: &View, nodes: &[NodeId]) -> Result<Self> {
        let prefixes = match view.head.commit.extents > MANY_EXTENTS {
            true => (0..=u8::MAX)
                .map(|fan| (format!("{fan:02x}"), fan))
                .collect(),
            false => vec![(String::new(), u8::MAX)],
        };
        let (mut inventory, mut extents) = (Self::default(), view.extents(None).peekable());
        for (prefix, last_fan) in prefixes {
            let files = view.cluster.extent_files(&prefix);
            let mut rest = &files[..];
            let is_listed = |row: &Result<_>| !matches!(row, Ok((ExtentId { key, .. }, _)) if key.0[0] > last_fan);
            while let Some((extent, _)) = extents.next_if(is_listed).transpose()? {
                let (before, from) =
                    rest.split_at(rest.partition_point(|(f, _)| f.extent < extent));
                let (own, after) = from.split_at(from.partition_point(|(f, _)| f.extent == extent));
                inventory.add_unknown(view, before);
                inventory.add_extent(view, extent, own, nodes);
                rest = after;
            }
            inventory.add_unknown(view, rest);
        }
        Ok(inventory)
    }

    /// Adds the sorted files of extents that the catalog lacks.
    fn add_unknown(&mut self, view: &View, files: &[(FileName, NodeId)]) {
        let layout = view.cluster.layout();
        for own in files.chunk_by(|a, b| a.0.extent == b.0.extent) {
            let shards = own
                .iter()
                .filter(|(file, _)| file.role.holds_packets())
                .count();
            self.add_strays(
                own.iter(),
                shards > layout.max_away() && shards >= layout.k(),
            );
        }
    }

    fn add_strays<'a>(
        &mut self,
        files: impl Iterator<Item = &'a (FileName, NodeId)>,
        is_widespread: bool,
    ) {
        (self.strays).extend(files.map(|&(file, node)| Stray {
            file,
            node,
            is_widespread,
        }));
    }

    fn add_extent(
        &mut self,
        view: &View,
        extent: ExtentId,
        files: &[(FileName, NodeId)],
        nodes: &[NodeId],
    ) {
        let has =
            |node: NodeId, role: Role| files.binary_search(&(extent.file(role), node)).is_ok();
        // Format 1 left its shards staged on buckets, which cannot rename them.
        let is_staged =
            |node| extent.is_format_1() && has(node, Role::Staged) && !has(node, Role::Shard);
        let is_bucket = |node| view.cluster.member(node).kind() == NodeKind::Bucket;
        if !nodes
            .iter()
            .all(|&node| has(node, Role::Shard) || (is_staged(node) && is_bucket(node)))
        {
            self.lacking.push(extent);
        }
        self.add_strays(
            files.iter().filter(|&&(file, node)| match file.role {
                Role::Shard => false,
                Role::Staged => !is_staged(node),
                Role::Commit | Role::Deleted => true,
            }),
            false,
        );
    }
}
