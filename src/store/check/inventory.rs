//! The nodes' lists of files, set beside the catalog's list of extents.

use std::io::ErrorKind;

use crate::code::NodeId;
use crate::node::NodeKind;
use crate::shard::{ExtentId, FileName, Placement, Role};
use crate::store::catalog::{Evidence, File, Standing, Verdict, View, verdict};
use crate::store::cluster::Cluster;
use crate::store::error::Result;

/// A store with more extents is listed a folder at a time, which bounds the memory that it takes.
const MANY_EXTENTS: u64 = 50_000;

/// A file that the catalog had no use for when the nodes were listed.
#[derive(Clone, Copy)]
pub(in crate::store) struct Stray {
    pub file: FileName,
    pub node: NodeId,
    pub standing: Standing,
    /// The live extent that it is a shard of, if it has a wrong name.
    pub copy_of: Option<ExtentId>,
}

impl Stray {
    pub fn counter(&self) -> u64 {
        self.file.extent.version.counter
    }

    /// This file with the standing that it has under the later commit of `view`.
    pub fn as_of(self, view: &View) -> Result<Self> {
        let standing = match (self.standing, self.copy_of) {
            (_, Some(own)) if view.extent(own)?.is_none() => Standing::Retired,
            (Standing::Unnamed { .. } | Standing::Unreadable, _)
                if view.extent(self.file.extent)?.is_some() =>
            {
                Standing::Named
            }
            (Standing::Displaced { .. }, _) => match view.placement(self.file.extent)? {
                None => Standing::Retired,
                Some(placement) if placement.has(self.node) => Standing::Named,
                Some(_) => self.standing,
            },
            (standing, _) => standing,
        };
        Ok(Self { standing, ..self })
    }

    /// Whether it is a shard in the wrong place, which can go once its extent has been made whole.
    pub fn awaits_replacement(&self) -> bool {
        self.copy_of.is_some() || self.standing == Standing::Displaced { is_replaced: false }
    }

    pub fn as_file(&self) -> File {
        File::OfExtent(self.file, self.standing)
    }

    pub fn verdict(&self, evidence: &Evidence<'_>) -> Verdict {
        verdict(self.as_file(), evidence)
    }

    /// Whether a writer has removed it since it was listed.
    pub fn has_gone(&self, cluster: &Cluster) -> bool {
        let node = cluster.member(self.node).readable();
        let opened = node.map(|node| node.open(&self.file.to_string()));
        matches!(opened, Some(Err(error)) if error.kind() == ErrorKind::NotFound)
    }

    /// The note for a report on this many files that are kept unexplained, if there are any.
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

/// An extent of which one of the nodes that were asked about has no finished shard.
#[derive(Clone, Copy)]
pub(in crate::store) struct Lacking {
    pub extent: ExtentId,
    /// How many nodes have one.
    pub shards: usize,
}

/// The files that the nodes are asked for at one time.
struct Listing {
    prefix: String,
    last_folder: u8,
}

impl Listing {
    fn of_folder(folder: u8) -> Self {
        Self {
            prefix: format!("{folder:02x}"),
            last_folder: folder,
        }
    }

    fn of_everything() -> Self {
        Self {
            prefix: String::new(),
            last_folder: u8::MAX,
        }
    }
}

#[derive(Default)]
pub(in crate::store) struct Inventory {
    pub lacking: Vec<Lacking>,
    pub strays: Vec<Stray>,
}

impl Inventory {
    pub fn take(view: &View, nodes: &[NodeId]) -> Result<Self> {
        let listings = if view.head.commit().extents > MANY_EXTENTS {
            (0..=u8::MAX).map(Listing::of_folder).collect()
        } else {
            vec![Listing::of_everything()]
        };
        let mut inventory = Self::default();
        let mut extents = view.extents(None).peekable();
        // This opens the runs, before a writer has had the time to merge them away.
        extents.peek();
        for Listing {
            prefix,
            last_folder,
        } in listings
        {
            let files = view.cluster.extent_files(&prefix);
            let mut rest = &files[..];
            let is_listed = |row: &Result<(ExtentId, _)>| match row {
                Ok((id, _)) => id.folder() <= last_folder,
                // It is taken at once, and ends the inventory.
                Err(_) => true,
            };
            while let Some((extent, record)) = extents.next_if(is_listed).transpose()? {
                let start = rest.partition_point(|(file, _)| file.extent < extent);
                let (before, from) = rest.split_at(start);
                let count = from.partition_point(|(file, _)| file.extent == extent);
                let (own, after) = from.split_at(count);
                inventory.add_unnamed(view, before);
                let placement = view.cluster.roster.placement(&record);
                inventory.add_extent(view, extent, placement, own, nodes);
                rest = after;
            }
            inventory.add_unnamed(view, rest);
        }
        Ok(inventory)
    }

    /// Adds the sorted files of extents that the catalog lacks.
    fn add_unnamed(&mut self, view: &View, files: &[(FileName, NodeId)]) {
        let roster = &view.cluster.roster;
        for own in files.chunk_by(|(a, _), (b, _)| a.extent == b.extent) {
            let is_shard = |file: &FileName| file.extent.shard_roles().contains(&file.role);
            let shards = own.iter().filter(|(file, _)| is_shard(file)).count();
            let is_widespread = shards > roster.max_away && shards >= roster.least_k();
            self.add_strays(own.iter(), Standing::Unnamed { is_widespread });
        }
    }

    fn add_strays<'a>(
        &mut self,
        files: impl Iterator<Item = &'a (FileName, NodeId)>,
        standing: Standing,
    ) {
        let stray = |&(file, node): &(FileName, NodeId)| Stray {
            file,
            node,
            standing,
            copy_of: None,
        };
        self.strays.extend(files.map(stray));
    }

    fn add_extent(
        &mut self,
        view: &View,
        extent: ExtentId,
        placement: &Placement,
        files: &[(FileName, NodeId)],
        nodes: &[NodeId],
    ) {
        let has =
            |node: NodeId, role: Role| files.binary_search(&(extent.file(role), node)).is_ok();
        let is_staged =
            |node| extent.may_stay_staged() && has(node, Role::Staged) && !has(node, Role::Shard);
        let is_bucket = |node| view.cluster.member(node).kind() == NodeKind::Bucket;
        let is_finished = |node| has(node, Role::Shard) || (is_staged(node) && is_bucket(node));
        let holders = || placement.nodes().iter().copied();
        let shards = holders().filter(|&node| is_finished(node)).count();
        if holders().any(|node| !is_finished(node) && nodes.contains(&node)) {
            self.lacking.push(Lacking { extent, shards });
        }
        let is_spare = |&&(file, node): &&(FileName, NodeId)| match file.role {
            Role::Shard => false,
            Role::Staged => !is_staged(node),
            Role::Commit | Role::Deleted => true,
        };
        self.add_strays(files.iter().filter(is_spare), Standing::Spare);
        let elsewhere = files.iter().filter(|(_, node)| !placement.has(*node));
        let displaced = elsewhere.filter(|found| !is_spare(found));
        let is_replaced = shards == placement.nodes().len();
        self.add_strays(displaced, Standing::Displaced { is_replaced });
    }
}
