//! The files of one node: what has been written, apart from what would survive a power loss.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use super::dice::Dice;

/// Far smaller than a real one, so that small files tear too.
const SECTOR: usize = 64;
/// Space is handed out in blocks of this size, and an empty file takes one too. Each file of a
/// node's reserve is one block, as on a disk that is out of inodes, so a few commits can use it up.
pub const BLOCK: usize = 128 << 10;
pub const MARKER: &str = "lrrc-node";

#[derive(Clone, Default)]
pub struct File {
    pub written: Arc<Vec<u8>>,
    durable: Arc<Vec<u8>>,
    /// A byte that cannot be read until it is written again.
    pub bad_sector: Option<usize>,
}

impl File {
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let (written, range) = (
            Arc::make_mut(&mut self.written),
            offset..offset + bytes.len(),
        );
        written.resize(range.end.max(written.len()), 0);
        self.bad_sector.take_if(|at| range.contains(at));
        written[range].copy_from_slice(bytes);
    }

    /// Changes the medium itself, as rot does.
    pub fn alter(&mut self, change: impl FnOnce(&mut Vec<u8>)) {
        change(Arc::make_mut(&mut self.written));
        self.sync();
    }

    fn sync(&mut self) {
        self.durable = Arc::clone(&self.written);
    }

    fn is_synced(&self) -> bool {
        Arc::ptr_eq(&self.written, &self.durable)
    }

    /// Keeps all, none or some sectors of what was not synced, and the old length or the new.
    fn tear(&mut self, dice: &mut Dice) {
        let old = Arc::clone(&self.durable);
        let odds = match dice.below(5) {
            0 => return self.sync(),
            1 => return self.written = old,
            _ => dice.pick(&[2, 8, 64]),
        };
        self.alter(|bytes| {
            for start in (0..bytes.len()).step_by(SECTOR) {
                if dice.one_in(odds) {
                    let (split, end) = (start.max(old.len()), start + SECTOR);
                    let kept = old.iter().take(end).skip(start);
                    (bytes[start..].iter_mut().zip(kept)).for_each(|(new, old)| *new = *old);
                    blank(bytes, split..end);
                }
            }
            if bytes.len() > old.len() && dice.one_in(4) {
                bytes.truncate(old.len() + dice.below(bytes.len() - old.len()));
            }
        });
    }
}

/// Zeroes `range`. A checksum is random, so it may begin or end with a zero by chance: the bytes at
/// the two edges are made to differ, lest the same damage harm one run and spare the next.
pub fn blank(bytes: &mut [u8], range: Range<usize>) {
    let end = range.end.min(bytes.len());
    if let Some(run @ [_, ..]) = bytes.get_mut(range.start..end) {
        let (first, last) = (run[0], run[run.len() - 1]);
        run.fill(0);
        (run[0], run[run.len() - 1]) = (u8::from(first == 0), u8::from(last == 0));
    }
}

/// A creation, rename or removal, which survives whole or not at all.
#[derive(Clone)]
struct NameChange {
    from: Option<String>,
    to: Option<(String, usize)>,
}

impl NameChange {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        self.from.as_ref().map(|name| names.remove(name));
        names.extend(self.to.clone());
    }

    fn names(&self) -> impl Iterator<Item = &String> {
        self.from.iter().chain(self.to.iter().map(|to| &to.0))
    }

    /// As in a directory node: one for the node's own files, and one for each start of a key.
    fn folder(&self) -> [u8; 2] {
        let name = self.names().next().unwrap().as_bytes();
        [name[0], name[1]]
    }
}

/// What a process's next sync covers.
#[derive(Clone, Default)]
struct Unsynced {
    files: Vec<usize>,
    folders: BTreeSet<[u8; 2]>,
}

fn space_for(size: usize) -> usize {
    size.max(1).next_multiple_of(BLOCK)
}

#[derive(Clone, Default)]
pub struct Drive {
    /// Every file that there ever was, so that an open one outlives its name.
    pub files: Vec<File>,
    pub names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<NameChange>,
    /// By process. What a dead one left stays in the cache, where others see it and may trust it.
    unsynced: BTreeMap<u64, Unsynced>,
    /// The room that other data leaves for the node, if it has a limit.
    pub capacity: Option<usize>,
    pub was_locked: bool,
}

impl Drive {
    /// Whether not even the node's folder is there, which the first lock makes.
    pub fn is_absent(&self) -> bool {
        !self.was_locked && self.names.is_empty()
    }

    pub fn used_bytes(&self) -> usize {
        let files = self.names.values().map(|&file| &self.files[file]);
        files.map(|file| space_for(file.written.len())).sum()
    }

    pub fn free_bytes(&self) -> Option<usize> {
        Some(self.capacity?.saturating_sub(self.used_bytes()))
    }

    pub fn check_room_for_file(&self) -> io::Result<()> {
        self.check_room(BLOCK)
    }

    pub fn check_room_to_grow(&self, file: usize, size: usize) -> io::Result<()> {
        let taken = space_for(self.files[file].written.len());
        self.check_room(space_for(size).saturating_sub(taken))
    }

    fn check_room(&self, bytes: usize) -> io::Result<()> {
        if self.free_bytes().is_some_and(|free| free < bytes) {
            return Err(ErrorKind::StorageFull.into());
        }
        Ok(())
    }

    pub fn new_file(&mut self) -> usize {
        self.files.push(File::default());
        self.files.len() - 1
    }

    pub fn change_name(&mut self, process: u64, from: Option<&str>, to: Option<(&str, usize)>) {
        let change = NameChange {
            from: from.map(str::to_owned),
            to: to.map(|(name, file)| (name.to_owned(), file)),
        };
        change.apply(&mut self.names);
        let own = self.unsynced.entry(process).or_default();
        own.folders.insert(change.folder());
        self.unsynced_names.push(change);
    }

    pub fn finish(&mut self, process: u64, file: usize, size: usize) {
        if self.files[file].written.len() != size {
            Arc::make_mut(&mut self.files[file].written).resize(size, 0);
        }
        self.unsynced.entry(process).or_default().files.push(file);
    }

    /// Gives a finished file its name in one step, as a bucket does.
    pub fn publish(&mut self, process: u64, name: &str, file: usize) {
        self.files[file].sync();
        self.change_name(process, None, Some((name, file)));
    }

    pub fn sync(&mut self, process: u64) {
        let Unsynced { files, folders } = self.unsynced.remove(&process).unwrap_or_default();
        files.into_iter().for_each(|file| self.files[file].sync());
        let covered = |change: &mut NameChange| folders.contains(&change.folder());
        for change in self.unsynced_names.extract_if(.., covered) {
            change.apply(&mut self.durable_names);
        }
    }

    pub fn sync_all(&mut self) {
        self.files.iter_mut().for_each(File::sync);
        self.durable_names.clone_from(&self.names);
        self.unsynced_names.clear();
        self.end_processes();
    }

    /// Leaves what is unsynced in the cache, where no plain sync will reach it.
    pub fn end_processes(&mut self) {
        self.unsynced.clear();
    }

    /// Whether a power loss could take away any byte or name.
    pub fn is_at_risk(&self) -> bool {
        self.unsynced_names.iter().any(|change| change.to.is_some())
            || self.names.values().any(|&f| !self.files[f].is_synced())
    }

    pub fn lose_power(&mut self, dice: &mut Dice) {
        let used_before = self.used_bytes();
        let eighths_kept = dice.pick(&[0, 2, 4, 6, 8]);
        for change in self.unsynced_names.drain(..) {
            if dice.below(8) < eighths_kept {
                change.apply(&mut self.durable_names);
            }
        }
        self.names.clone_from(&self.durable_names);
        let unsynced = self.files.iter_mut().filter(|file| !file.is_synced());
        unsynced.for_each(|file| file.tear(dice));
        // A file system gives a removed file's space to no other before the removal is durable.
        let returned = self.used_bytes().saturating_sub(used_before);
        self.capacity = self.capacity.map(|capacity| capacity + returned);
        self.end_processes();
    }

    /// Takes every name away for good. Files that are open stay so.
    pub fn wipe(&mut self) {
        self.names.clear();
        self.durable_names.clear();
        self.unsynced_names.clear();
    }

    /// Takes a file away for good.
    pub fn lose(&mut self, name: &str) {
        self.names.remove(name);
        self.durable_names.remove(name);
        (self.unsynced_names).retain(|change| change.names().all(|other| other != name));
    }

    /// The shards and the files of the catalog, oldest first.
    pub fn objects(&self) -> Vec<(String, usize)> {
        let names = self.names.iter().filter(|e| !e.0.starts_with("lrrc-"));
        let mut objects = Vec::from_iter(names.map(|(name, &file)| (name.clone(), file)));
        objects.sort_by_key(|&(_, file)| file);
        objects
    }

    /// Gives a file a name for good.
    pub fn plant(&mut self, name: &str, file: usize) {
        self.names.insert(name.to_owned(), file);
        self.durable_names.insert(name.to_owned(), file);
    }

    pub fn plant_bytes(&mut self, name: &str, bytes: Vec<u8>) {
        let file = self.new_file();
        self.files[file].alter(|old| *old = bytes);
        self.plant(name, file);
    }
}
