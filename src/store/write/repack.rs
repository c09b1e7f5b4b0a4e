//! Moving the live objects of some extents into new packs, so that the old ones are retired.
//!
//! Objects keep their versions. It is done only with every node at hand, so that an object never
//! ends up on fewer nodes than it was.

use std::ops::Range;

use crate::shard::{Entry, ExtentId, ExtentRecord, Name, Pack, SmallPack, crc64};
use crate::store::catalog::Session;
use crate::store::error::Result;
use crate::store::extent::{Access, Encoding, OpenExtent, ShardSet};

/// A write merges small packs once this many of about one size have gathered.
const MERGE_AT: usize = 32;
/// Packs under this size are merged among themselves first.
const TINY_PACK: u64 = 64 << 10;
/// The most packs that a write rewrites for their dead bytes. A repair does the rest.
const MOST_REWRITTEN: usize = 4;

/// The bounded step that follows a write. It cannot fail that write, which has been committed.
pub(super) fn tidy(session: &Session, mostly_dead: &[ExtentId]) {
    let view = session.view();
    let is_tiny = |pack: &&SmallPack| pack.length < TINY_PACK;
    let (tiny, small): (Vec<&SmallPack>, Vec<&SmallPack>) =
        view.head.commit.small_packs.iter().partition(is_tiny);
    let due = [tiny, small]
        .into_iter()
        .find(|class| class.len() >= MERGE_AT);
    let merged = due.iter().flatten().take(MERGE_AT).map(|pack| pack.extent);
    let mut extents =
        Vec::from_iter(merged.chain(mostly_dead.iter().copied().take(MOST_REWRITTEN)));
    // In the order of their writing, which keeps neighbours together.
    extents.sort_by_key(|extent| extent.version);
    extents.dedup();
    if !extents.is_empty() && session.cluster.all_writable() {
        let mut repack = Repack::new(session);
        let moved = extents
            .into_iter()
            .try_for_each(|extent| repack.add(extent, None));
        let _ = moved.and_then(|()| repack.finish());
    }
}

pub(in crate::store) struct Repack<'a> {
    session: &'a Session,
    pack: Option<Pack>,
    /// The entries that have pieces in the pack, as they were and as they are to be.
    moves: Vec<[Entry; 2]>,
    files_removed: usize,
}

impl<'a> Repack<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            pack: None,
            moves: Vec::new(),
            files_removed: 0,
        }
    }

    /// Moves what can be read of an extent. Its objects have these `names`, or those that it lists.
    pub fn add(&mut self, extent: ExtentId, names: Option<Vec<Name>>) -> Result<()> {
        let cluster = &self.session.cluster;
        let crew = cluster.nodes.workers.off_pool();
        let set = OpenExtent::open(cluster, extent, Access::Cached, &Default::default())?.set;
        let whole = set.as_ref().map(read_whole).transpose()?.flatten();
        let mut names = match (names, &set) {
            (Some(names), _) => names,
            (None, Some(set)) => {
                let listed = set.entries(crew)?.into_iter().flatten();
                listed.map(|entry| entry.description.name).collect()
            }
            (None, None) => Vec::new(),
        };
        names.sort_unstable();
        names.dedup();
        let read = |range: Range<u64>| match (&whole, &set) {
            _ if range.is_empty() => Ok(Some(Vec::new())),
            (Some(whole), _) => Ok(whole
                .get(range.start as usize..range.end as usize)
                .map(<[u8]>::to_vec)),
            (None, Some(set)) => set.read_small(range, crew),
            (None, None) => Ok(None),
        };
        for name in names {
            let Some(entry) = self.session.look_up(|view| view.entry(&name))? else {
                continue;
            };
            let here = entry.pieces.iter().filter(|piece| piece.extent == extent);
            let contents: Option<Vec<_>> = here
                .map(|piece| read(piece.range()))
                .collect::<Result<_>>()?;
            let is_right = |contents: &Vec<Vec<u8>>| match (&contents[..], entry.pieces.len()) {
                ([content], 1) => crc64(content) == entry.checksum,
                _ => !contents.is_empty(),
            };
            if let Some(contents) = contents.filter(is_right) {
                self.add_object(entry, extent, contents)?;
            }
        }
        Ok(())
    }

    /// `contents` are those of the entry's pieces in `extent`.
    fn add_object(&mut self, old: Entry, extent: ExtentId, contents: Vec<Vec<u8>>) -> Result<()> {
        let mut pack = match self.pack.take() {
            Some(pack) => pack,
            None => Pack::new(ExtentId::new(self.session.catalog.drafts.next_version()?)),
        };
        let mut new = old.clone();
        let pieces = new.pieces.iter_mut().filter(|piece| piece.extent == extent);
        for (piece, content) in pieces.zip(contents) {
            *piece = pack.add_content(&content);
        }
        pack.add_entry(&new);
        self.moves.push([old, new]);
        match self.pack.insert(pack).is_full() {
            true => self.commit(),
            false => Ok(()),
        }
    }

    fn commit(&mut self) -> Result<()> {
        let (session, Some(pack)) = (self.session, self.pack.take()) else {
            return Ok(());
        };
        let draft = session.draft(pack.extent.version);
        let record = ExtentRecord::new(true, pack.object_bytes());
        let (encoders, crew) = (
            &session.catalog.encoders,
            session.cluster.nodes.workers.off_pool(),
        );
        Encoding::write_pack(
            &session.cluster,
            encoders,
            draft.extent,
            &pack.into_content(),
            crew,
        )?;

        let mut transaction = session.begin()?;
        transaction.moves_content();
        transaction.add_extent(draft, record);
        for [old, new] in std::mem::take(&mut self.moves) {
            // Another thread may have replaced or deleted it meanwhile.
            if transaction.entry(old.name())?.as_ref() == Some(&old) {
                transaction.replace(old.name(), Some(&old), Some(new))?;
            }
        }
        self.files_removed += transaction.commit()?.files_removed;
        Ok(())
    }

    /// Returns the number of files that were removed.
    pub fn finish(mut self) -> Result<usize> {
        self.commit().map(|()| self.files_removed)
    }
}

fn read_whole(set: &ShardSet) -> Result<Option<Vec<u8>>> {
    let content = set.read_small(0..set.manifest.length, set.cluster.nodes.workers.off_pool())?;
    Ok(content.filter(|content| crc64(content) == set.manifest.checksum))
}
