//! The places where a store's nodes may be: those that it lists, and its own subdirectories.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::locks::LockSlot;
use super::{Error, Result, StoreOptions};
use crate::code::Layout;
use crate::node::{self, Location, MARKER, Node, OBJECTS};

/// Somewhere that a node may be.
pub(super) struct Place {
    pub node: Arc<dyn Node>,
    /// How `lrrc.toml` names it.
    pub text: String,
    /// The directory, if it is one on this machine.
    pub path: Option<PathBuf>,
    pub origin: Origin,
    pub lock: LockSlot,
}

impl Place {
    fn new(node: Arc<dyn Node>, text: String, path: Option<PathBuf>, origin: Origin) -> Self {
        let lock = LockSlot::default();
        Self {
            node,
            text,
            path,
            origin,
            lock,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// Listed, and a plain directory in the store's own: if it is blank, its node is lost.
    Inside,
    /// Listed, and anywhere else: if it is blank, it may be a disk that is not mounted.
    Outside,
    /// An unlisted subdirectory, which counts only if it holds a node that is nowhere else.
    Found,
}

impl StoreOptions {
    pub(super) fn places(&self, directory: &Path, names: &[String]) -> Result<Vec<Place>, String> {
        let place = |text: &String| {
            let location = Location::parse(text, directory)?;
            let node = location.node(self.nodes)?;
            let path = match location {
                Location::Directory(path) => Some(path),
                _ => None,
            };
            let inside = |path: &PathBuf| is_child(path, directory) && !path.is_symlink();
            let origin = match path.as_ref().is_some_and(inside) {
                true => Origin::Inside,
                false => Origin::Outside,
            };
            Ok(Place::new(node, text.clone(), path, origin))
        };
        names.iter().map(place).collect()
    }

    /// Adds the subdirectories that look like nodes and are not among `places`.
    pub(super) fn with_subdirectories(
        &self,
        directory: &Path,
        mut places: Vec<Place>,
    ) -> Vec<Place> {
        let real = |path: &Path| path.canonicalize().ok();
        let known = Vec::from_iter(places.iter().filter_map(|p| real(p.path.as_ref()?)));
        let entries = fs::read_dir(directory).into_iter().flatten().flatten();
        let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
        paths.retain(|path| {
            looks_like_node(path) && real(path).is_some_and(|p| !known.contains(&p))
        });
        paths.sort();
        places.extend(paths.into_iter().map(|path| {
            let text = path
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned();
            let node = Arc::new(node::DirectoryNode::new(&path));
            Place::new(node, text, Some(path), Origin::Found)
        }));
        places
    }
}

pub(super) fn custom_places(nodes: Vec<Arc<dyn Node>>) -> Vec<Place> {
    let place =
        |(index, node): (usize, _)| Place::new(node, index.to_string(), None, Origin::Outside);
    nodes.into_iter().enumerate().map(place).collect()
}

pub(super) fn default_names(layout: Layout) -> Vec<String> {
    layout.nodes().map(|node| format!("node-{node}")).collect()
}

/// A location as `lrrc.toml` should hold it: relative if it is in the store's directory, so that
/// the two can move together, and absolute otherwise.
pub(super) fn as_listed(text: &str, directory: &Path) -> Result<String> {
    let Location::Directory(path) = Location::parse(text, Path::new("")).map_err(Error::invalid)?
    else {
        return Ok(text.to_owned());
    };
    let absolute =
        |path: &Path| std::path::absolute(path).map_err(Error::io("find the current directory"));
    let (path, directory) = (absolute(&path)?, absolute(directory)?);
    if path == directory {
        let advice = "give a directory in it or elsewhere";
        return Err(Error::invalid(format!(
            "{text} is the store itself and cannot be a node too; {advice}"
        )));
    }
    let listed = path.strip_prefix(&directory).unwrap_or(&path).to_str();
    let listed = listed.map(str::to_owned);
    listed.ok_or_else(|| Error::invalid(format!("the path {} is not UTF-8", path.display())))
}

fn is_child(path: &Path, directory: &Path) -> bool {
    path.file_name().is_some() && path.parent() == Some(directory)
}

fn looks_like_node(path: &Path) -> bool {
    path.join(MARKER).exists() || path.join(OBJECTS).is_dir()
}
