//! Keeping a client inside its node's directory, and that directory inside `--root`.
//!
//! The protocol has no way to make or move a link or a folder, so a client cannot change what a
//! path leads to between the check and the use.

use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};

use crate::node::ssh::message::Hello;
use crate::node::{
    CLAIMS, DirectoryNode, Node, NodeClaim, NodeFile, NodeLock, NodeWriter, OBJECTS, Storage,
    WriteHint, subfolder_of,
};

/// A [`DirectoryNode`] that follows no link among its folders. It follows none among its files
/// by itself.
#[derive(Debug)]
pub(super) struct Confined {
    node: DirectoryNode,
    directory: PathBuf,
    root: Option<PathBuf>,
}

fn refuse(why: String) -> io::Error {
    io::Error::new(ErrorKind::PermissionDenied, why)
}

pub(super) fn real_root(root: &Path) -> io::Result<PathBuf> {
    let real = match root.canonicalize() {
        Ok(real) if !real.is_dir() => Err(ErrorKind::NotADirectory.into()),
        outcome => outcome,
    };
    real.map_err(|error| {
        let text = format!("cannot use {} as --root: {error}", root.display());
        io::Error::new(error.kind(), text)
    })
}

/// Where `path` leads, or will lead once its absent folders are made.
fn resolve(path: &Path) -> Option<PathBuf> {
    let present = path
        .ancestors()
        .find(|above| above.symlink_metadata().is_ok())?;
    let absent = path.strip_prefix(present).ok()?;
    let plain = absent
        .components()
        .all(|part| matches!(part, Component::Normal(_)));
    plain.then_some(present.canonicalize().ok()?.join(absent))
}

impl Confined {
    /// `root` has been through [`real_root`].
    pub fn new(hello: Hello, root: Option<PathBuf>) -> io::Result<Self> {
        let path = Path::new(hello.path);
        let directory = match path.strip_prefix("~") {
            Ok(below) => std::env::home_dir().map(|home| home.join(below)),
            Err(_) => Some(path.to_owned()),
        };
        let directory = directory
            .filter(|path| path.is_absolute())
            .ok_or_else(|| refuse(format!("{path:?} has no start; write the whole path")))?;
        let confined = Self {
            node: DirectoryNode::new(&directory),
            directory,
            root,
        };
        confined.check_root()?;
        Ok(confined)
    }

    /// Done for each request, since a connection can outlast a change to the links on its path.
    fn check_root(&self) -> io::Result<()> {
        let Some(root) = &self.root else {
            return Ok(());
        };
        if resolve(&self.directory).is_some_and(|real| real.starts_with(root)) {
            return Ok(());
        }
        Err(refuse(format!(
            "{} is outside the directory that `lrrc serve --root` allows; use one in {}",
            self.directory.display(),
            root.display()
        )))
    }

    /// Checks the way to the files whose names begin with `name`.
    fn check(&self, name: &str) -> io::Result<()> {
        self.check_root()?;
        let Some(subfolder) = subfolder_of(name) else {
            return Ok(());
        };
        let objects = self.directory.join(OBJECTS);
        refuse_link(&objects)?;
        refuse_link(&objects.join(subfolder))
    }

    fn check_claims(&self) -> io::Result<()> {
        self.check_root()?;
        refuse_link(&self.directory.join(CLAIMS))
    }
}

fn refuse_link(folder: &Path) -> io::Result<()> {
    if folder.is_symlink() {
        return Err(refuse(format!(
            "{} is a symbolic link, which `lrrc serve` does not follow; put a directory there",
            folder.display()
        )));
    }
    Ok(())
}

impl Node for Confined {
    fn location(&self) -> String {
        self.node.location()
    }

    /// The server asks for one folder at a time.
    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        subfolder_of(prefix).ok_or(ErrorKind::InvalidInput)?;
        self.check(prefix)?;
        self.node.list(prefix)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        self.check(name)?;
        self.node.open(name)
    }

    fn open_uncached(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        self.check(name)?;
        self.node.open_uncached(name)
    }

    fn storage(&self) -> io::Result<Storage> {
        self.check_root()?;
        self.node.storage()
    }

    fn try_out(&self) -> io::Result<Vec<String>> {
        self.check_root()?;
        self.node.try_out()
    }

    fn lock(&self) -> io::Result<NodeLock> {
        self.check_root()?;
        self.node.lock()
    }

    fn claim(&self, name: &str) -> io::Result<Box<dyn NodeClaim>> {
        self.check_claims()?;
        self.node.claim(name)
    }

    fn claims(&self) -> io::Result<Vec<String>> {
        self.check_claims()?;
        self.node.claims()
    }

    fn is_locked(&self) -> io::Result<bool> {
        self.check_root()?;
        self.node.is_locked()
    }

    fn create(&self, name: &str, hint: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        self.check(name)?;
        self.node.create(name, hint)
    }

    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>> {
        self.check(name)?;
        self.node.edit(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.check(from)?;
        self.check(to)?;
        self.node.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.check(name)?;
        self.node.remove(name)
    }

    fn sync(&self) -> io::Result<()> {
        self.node.sync()
    }

    fn sync_all(&self) -> io::Result<()> {
        self.node.sync_all()
    }
}
