//! The places where a store's nodes may be: those that it lists, and its own subdirectories.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::locks::LockSlot;
use crate::node::{self, Location, MARKER, Node, OBJECTS, Settings};
use crate::shard::Roster;
use crate::store::error::{Error, Result};

/// Somewhere that a node may be.
pub(in crate::store) struct Place {
    pub node: Arc<dyn Node>,
    /// How `lrrc.toml` names it.
    pub text: String,
    /// The directory, if it is one on this machine.
    pub path: Option<PathBuf>,
    pub origin: Origin,
    pub(super) lock: LockSlot,
    /// Set while it is off the list, since its node was removed after the store was opened.
    is_forgotten: AtomicBool,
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
            is_forgotten: AtomicBool::new(false),
        }
    }

    pub(super) fn is_forgotten(&self) -> bool {
        self.is_forgotten.load(Relaxed)
    }

    pub(super) fn set_forgotten(&self, is_forgotten: bool) {
        self.is_forgotten.store(is_forgotten, Relaxed);
    }

    pub fn is_listed(&self) -> bool {
        self.origin != Origin::Found && !self.is_forgotten()
    }

    /// Whether finding this place blank means that its node is lost, and not that a disk is unmounted.
    pub fn is_lost_if_blank(&self, settings: Settings) -> bool {
        let awaits_disk = |path: &PathBuf| settings.look_at(path, node::is_bare_mount_point);
        self.origin == Origin::Inside
            && matches!(self.path.as_ref().map(awaits_disk), Some(Ok(false)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum Origin {
    /// Listed, and a plain directory in the store's own: if it is blank, its node is lost.
    Inside,
    /// Listed, and anywhere else: if it is blank, it may be a disk that is not mounted.
    Outside,
    /// An unlisted subdirectory, which counts only if it holds a node that is nowhere else.
    Found,
}

pub(in crate::store) fn listed_places(
    settings: Settings,
    directory: &Path,
    names: &[String],
) -> Result<Vec<Place>, String> {
    let place = |text: &String| {
        let location = Location::parse(text, directory)?;
        let node = location.node(settings)?;
        let path = match location {
            Location::Directory(path) => Some(path),
            _ => None,
        };
        let is_link = |path: &Path| settings.look_at(path, Path::is_symlink).unwrap_or(true);
        let origin = match &path {
            Some(path) if is_child(path, directory) && !is_link(path) => Origin::Inside,
            _ => Origin::Outside,
        };
        Ok(Place::new(node, text.clone(), path, origin))
    };
    names.iter().map(place).collect()
}

/// Adds the subdirectories that look like nodes and are not among `places`.
pub(in crate::store) fn with_subdirectories(
    settings: Settings,
    directory: &Path,
    mut places: Vec<Place>,
) -> Vec<Place> {
    let listed = Vec::from_iter(places.iter().filter_map(|place| place.path.clone()));
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
    paths.retain(|path| {
        !listed.contains(path) && settings.look_at(path, looks_like_node).unwrap_or(false)
    });
    let real = |path: &PathBuf| settings.look_at(path, Path::canonicalize).ok()?.ok();
    let is_listed = |target: &PathBuf| listed.iter().filter_map(real).any(|other| other == *target);
    paths.retain(|path| real(path).is_some_and(|target| !is_listed(&target)));
    paths.sort();
    places.extend(paths.into_iter().map(|path| {
        let name = path.file_name().unwrap_or_default();
        let text = name.to_string_lossy().into_owned();
        let node = Arc::new(settings.directory(&path));
        Place::new(node, text, Some(path), Origin::Found)
    }));
    places
}

pub(in crate::store) fn custom_places(nodes: Vec<Arc<dyn Node>>) -> Vec<Place> {
    let place =
        |(index, node): (usize, _)| Place::new(node, index.to_string(), None, Origin::Outside);
    nodes.into_iter().enumerate().map(place).collect()
}

pub(in crate::store) fn default_names(roster: &Roster) -> Vec<String> {
    let numbers = roster.nodes.iter().map(|enrolment| enrolment.node);
    numbers.map(|node| format!("node-{node}")).collect()
}

/// A location as `lrrc.toml` should hold it: relative if it is in the store's directory, so that
/// the two can move together, and absolute otherwise.
pub(in crate::store) fn as_listed(text: &str, directory: &Path) -> Result<String> {
    let Location::Directory(path) = Location::parse(text, Path::new("")).map_err(Error::invalid)?
    else {
        return Ok(text.to_owned());
    };
    let absolute =
        |path: &Path| std::path::absolute(path).map_err(Error::io("find the current directory"));
    let path = absolute(&path)?;
    let directory = absolute(directory)?;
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
