//! Who owns a node's new files, and who else may use them.
//!
//! The marker is the pattern for files, and `objects` for folders. So whatever `chmod -R` or
//! `chown -R` has made of a node holds for all that is written later, whatever the writer's umask.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

use super::handle::{open_folder, open_plain};
use crate::node::{LOCK, MARKER, OBJECTS};

const SET_GROUP: u32 = 0o2000;

/// The owner and the modes of new files. The default is a new node's: private to whoever makes it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Access {
    user: Option<u32>,
    group: Option<u32>,
    file_mode: u32,
    folder_mode: u32,
    /// The mode of the node's own directory.
    root_mode: u32,
}

impl Default for Access {
    fn default() -> Self {
        Self {
            user: None,
            group: None,
            file_mode: 0o600,
            folder_mode: 0o700,
            root_mode: 0o700,
        }
    }
}

impl Access {
    /// The access of the node in `root`, if there is one.
    pub fn of_node(root: &Path) -> Option<Self> {
        let directory = fs::metadata(root).ok()?;
        let marker = regular_file(&root.join(MARKER));
        let objects = fs::metadata(root.join(OBJECTS)).ok();
        let objects = objects.filter(Metadata::is_dir);
        let pattern = marker.as_ref().or(objects.as_ref())?;
        Some(Self::from_patterns(&directory, pattern, objects.as_ref()))
    }

    /// The access of a new node in `root`, which belongs to the directory's owner if that exists.
    pub fn of_blank(root: &Path) -> Self {
        let Ok(directory) = fs::metadata(root) else {
            return Self::default();
        };
        // The lock is the first file of a node, and all that an interrupted rebuild has left.
        if let Some(lock) = regular_file(&root.join(LOCK)) {
            return Self::from_patterns(&directory, &lock, None);
        }
        Self {
            user: Some(directory.uid()),
            group: Some(directory.gid()),
            ..Self::default()
        }
    }

    fn from_patterns(directory: &Metadata, pattern: &Metadata, objects: Option<&Metadata>) -> Self {
        // Root may own the mount point of a user's node, or have left a marker in it.
        let user = prefer_not_root(directory, pattern);
        let group = prefer_not_root(pattern, directory);
        let file_mode = pattern.mode() & 0o666 | 0o600;
        let searchable_if_readable = file_mode | (file_mode & 0o444) >> 2;
        let folder_mode = objects.map_or(searchable_if_readable, MetadataExt::mode);
        Self {
            user: Some(user.uid()),
            group: Some(group.gid()),
            file_mode,
            folder_mode: folder_mode & 0o3777 | 0o700,
            root_mode: directory.mode() & 0o3777 | 0o700,
        }
    }

    /// Makes a file that must not exist yet.
    pub fn create_file(&self, path: &Path) -> io::Result<File> {
        let mut options = File::options();
        options.write(true).create_new(true).mode(self.file_mode);
        let file = open_plain(path, &mut options)?;
        self.apply(&file, self.file_mode);
        Ok(file)
    }

    /// Opens a file to be locked, which NFS wants open for reading and writing.
    pub fn open_or_create(&self, path: &Path) -> io::Result<File> {
        let open = || open_plain(path, File::options().read(true).write(true));
        match open() {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            file => return file,
        }
        match self.create_file(path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => open(),
        }
    }

    /// Makes a folder in the node, unless it exists. Says whether it was made.
    pub fn create_folder(&self, path: &Path) -> io::Result<bool> {
        self.make(path, self.folder_mode)
    }

    /// Makes the node's own directory, unless it exists. Says whether it was made.
    pub fn create_root(&self, root: &Path) -> io::Result<bool> {
        self.make(root, self.root_mode)
    }

    /// Gives the directory of a new disk the access of the node that it is to hold. One with
    /// anything else in it is not ours to change.
    pub fn adopt_root(&self, root: &Path) {
        let unused = |mut entries: fs::ReadDir| {
            entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found"))
        };
        if fs::read_dir(root).is_ok_and(unused) {
            self.apply_to_folder(root, self.root_mode);
        }
    }

    fn make(&self, path: &Path, mode: u32) -> io::Result<bool> {
        match DirBuilder::new().mode(mode & 0o777).create(path) {
            Ok(()) => self.apply_to_folder(path, mode),
            Err(error) if error.kind() == ErrorKind::AlreadyExists && path.is_dir() => {
                return Ok(false);
            }
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    fn apply_to_folder(&self, path: &Path, mode: u32) {
        // Through a handle, so that root gives away nothing that a link in its place leads to.
        if let Ok(folder) = open_folder(path) {
            self.apply(&folder, mode);
        }
    }

    /// Does what it can: some file systems have no owners or modes, and only root gives files away.
    fn apply(&self, file: &File, mode: u32) {
        let Ok(found) = file.metadata() else { return };
        let user = self.user.filter(|&user| user != found.uid() && is_root());
        let group = self.group.filter(|&group| group != found.gid());
        if user.is_some() || group.is_some() {
            let _ = fchown(file, user, group);
        }
        let mode = mode | found.mode() & SET_GROUP;
        if found.mode() & 0o7777 != mode {
            let _ = file.set_permissions(Permissions::from_mode(mode));
        }
    }
}

/// `first`, unless root owns it and somebody else owns `second`.
fn prefer_not_root<'a>(first: &'a Metadata, second: &'a Metadata) -> &'a Metadata {
    if first.uid() == 0 && second.uid() != 0 {
        second
    } else {
        first
    }
}

fn regular_file(path: &Path) -> Option<Metadata> {
    fs::symlink_metadata(path).ok().filter(Metadata::is_file)
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// If root has just made `file` in a user's `directory`, gives it to that user.
pub(crate) fn give_to_owner_of(directory: &Path, file: &File) {
    if is_root()
        && let Ok(owner) = fs::metadata(directory)
        && owner.uid() != 0
    {
        // Some file systems have no owners, and there it does not matter.
        let _ = fchown(file, Some(owner.uid()), Some(owner.gid()));
    }
}
