//! The files of one node: what has been written, apart from what would survive a power loss.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::dice::Dice;

/// Far smaller than a real one, so that small files tear too.
const SECTOR: usize = 64;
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

#[derive(Clone, Default)]
pub struct Drive {
    /// Every file that there ever was, so that an open one outlives its name.
    pub files: Vec<File>,
    pub names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<NameChange>,
    /// What the running process's next sync covers. That of an earlier one is forgotten.
    own_files: Vec<usize>,
    own_folders: BTreeSet<[u8; 2]>,
}

impl Drive {
    pub fn new_file(&mut self) -> usize {
        self.files.push(File::default());
        self.files.len() - 1
    }

    pub fn change_name(&mut self, from: Option<&str>, to: Option<(&str, usize)>) {
        let change = NameChange {
            from: from.map(str::to_owned),
            to: to.map(|(name, file)| (name.to_owned(), file)),
        };
        change.apply(&mut self.names);
        self.own_folders.insert(change.folder());
        self.unsynced_names.push(change);
    }

    pub fn finish(&mut self, file: usize, size: usize) {
        if self.files[file].written.len() != size {
            Arc::make_mut(&mut self.files[file].written).resize(size, 0);
        }
        self.own_files.push(file);
    }

    /// Gives a finished file its name in one step, as a bucket does.
    pub fn publish(&mut self, name: &str, file: usize) {
        self.files[file].sync();
        self.change_name(None, Some((name, file)));
    }

    pub fn sync(&mut self) {
        (self.own_files.drain(..)).for_each(|file| self.files[file].sync());
        let folders = std::mem::take(&mut self.own_folders);
        let covered = |change: &mut NameChange| folders.contains(&change.folder());
        for change in self.unsynced_names.extract_if(.., covered) {
            change.apply(&mut self.durable_names);
        }
    }

    pub fn sync_all(&mut self) {
        self.files.iter_mut().for_each(File::sync);
        self.durable_names.clone_from(&self.names);
        self.unsynced_names.clear();
        self.end_process();
    }

    /// Leaves what is unsynced in the cache, where the next process sees it and may trust it.
    pub fn end_process(&mut self) {
        self.own_files.clear();
        self.own_folders.clear();
    }

    /// Whether a power loss could take away any byte or name.
    pub fn is_at_risk(&self) -> bool {
        self.unsynced_names.iter().any(|change| change.to.is_some())
            || self.names.values().any(|&f| !self.files[f].is_synced())
    }

    pub fn lose_power(&mut self, dice: &mut Dice) {
        let eighths_kept = dice.pick(&[0, 2, 4, 6, 8]);
        for change in self.unsynced_names.drain(..) {
            if dice.below(8) < eighths_kept {
                change.apply(&mut self.durable_names);
            }
        }
        self.names.clone_from(&self.durable_names);
        let unsynced = self.files.iter_mut().filter(|file| !file.is_synced());
        unsynced.for_each(|file| file.tear(dice));
        self.end_process();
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
