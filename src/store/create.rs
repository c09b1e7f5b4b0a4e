//! Making a store: marking new nodes or taking over existing ones, and writing `lrrc.toml`.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use super::config::{self, Config, ConfigError};
use super::places::{Origin, Place, as_listed, custom_places, default_names};
use super::probe::{Identity, Probe, probe_all};
use super::roster::Roster;
use super::session::random;
use super::{Error, NodeState, Result, Store, StoreOptions};
use crate::code::Layout;
use crate::node::{self, Node, OBJECTS};
use crate::shard::StoreId;

impl StoreOptions {
    /// Makes a store in `directory`, with its nodes at `locations`: directories, `ssh://` or
    /// `s3://` addresses, or with none given, `node-1` to `node-n` in `directory`.
    ///
    /// Locations that hold nodes already, in any order, are taken over as they are, along with
    /// their layout. Otherwise the layout is the one given, or the default.
    pub fn create(
        &self,
        directory: impl AsRef<Path>,
        layout: Option<Layout>,
        locations: &[&str],
    ) -> Result<Store> {
        let directory = directory.as_ref();
        let located = locations.iter().map(|text| as_listed(text, directory));
        let names = located.collect::<Result<Vec<_>>>()?;
        let failed = || Error::io(format!("create {}", directory.display()));
        let refuse_if_listed = || match Config::read(directory) {
            Err(ConfigError::Absent) => Ok(()),
            _ => Err(Error::AlreadyExists {
                path: directory.to_owned(),
            }),
        };
        // What can be refused is refused before anything is made.
        refuse_if_listed()?;
        let mut places = self.places(directory, &names).map_err(Error::invalid)?;
        let mut identity = self.identify(&places, layout)?;

        fs::create_dir_all(directory).map_err(failed())?;
        let guard = File::open(directory).map_err(failed())?;
        // Two processes may both have found no store. Where locks are not to be had, go on.
        let _ = guard.lock();
        refuse_if_listed()?;
        if names.is_empty() {
            identity = self.identify(&self.with_subdirectories(directory, Vec::new()), layout)?;
        }
        let (id, layout) = identity;
        let mut spare = default_names(layout);
        spare.retain(|name| !names.contains(name));
        spare.truncate(layout.n() - names.len());
        places.extend(self.places(directory, &spare).map_err(Error::invalid)?);
        let places = self.with_subdirectories(directory, places);
        let store = self.assemble(id, layout, places, Some(directory), None)?;
        // The list comes last: without it, a second try takes over what an interrupted one made.
        store.write_config(&store.mark_new_nodes()?)?;
        if self.sync {
            let parent = File::open(directory.join(".."));
            // The parent may be unreadable to us, and is then not of our making.
            parent.map_or(Ok(()), |p| p.sync_all()).map_err(failed())?;
        }
        Ok(store)
    }

    /// Opens the store in `directory`, or makes one if that is absent or empty. If `layout` is
    /// given, an existing store must have it.
    pub fn open_or_create(
        &self,
        directory: impl AsRef<Path>,
        layout: Option<Layout>,
    ) -> Result<Store> {
        let directory = directory.as_ref();
        let store = match is_unused(directory).then(|| self.create(directory, layout, &[])) {
            None | Some(Err(Error::AlreadyExists { .. })) => self.open(directory)?,
            Some(created) => created?,
        };
        check_layout(store.layout(), layout)?;
        Ok(store)
    }

    /// Makes a store on nodes of your own, or takes over the one that is on them.
    pub fn create_nodes(&self, layout: Layout, nodes: Vec<Arc<dyn Node>>) -> Result<Store> {
        let places = custom_places(nodes);
        let (id, layout) = self.identify(&places, Some(layout))?;
        let store = self.assemble(id, layout, places, None, None)?;
        store.mark_new_nodes()?;
        Ok(store)
    }

    /// The store that `places` hold parts of, or a new one that fits them.
    fn identify(&self, places: &[Place], asked: Option<Layout>) -> Result<(StoreId, Layout)> {
        let probes = probe_all(&self.workers(places), places, &[])?;
        let mut found: Vec<(&Place, Identity)> = Vec::new();
        for (index, (place, probe)) in places.iter().zip(&probes).enumerate() {
            let here = place.node.location();
            if places[..index].iter().any(|other| other.text == place.text) {
                return Err(Error::invalid(format!(
                    "{here} is given twice; each node needs its own location"
                )));
            }
            let Some(identity) = probe.identity() else {
                continue;
            };
            for (other, theirs) in &found {
                let clash = match theirs.store == identity.store {
                    true if theirs.node != identity.node => continue,
                    true => "hold the same node",
                    false => "belong to different stores",
                };
                let there = other.node.location();
                return Err(Error::invalid(format!(
                    "{there} and {here} {clash}; leave one out"
                )));
            }
            found.push((place, identity));
        }
        let layout = found.first().map(|(_, identity)| identity.layout);
        let layout = layout.or(asked).unwrap_or_default();
        check_layout(layout, asked)?;
        self.cut(layout)?;
        node::kernel()?;
        let listed = places.iter().filter(|p| p.origin != Origin::Found).count();
        let n = layout.n();
        if listed > n || (found.is_empty() && (1..n).contains(&listed)) {
            return Err(Error::invalid(format!(
                "{layout} needs {n} node locations, not {listed}"
            )));
        }
        if let Some((_, identity)) = found.first() {
            return Ok((identity.store, layout));
        }
        for (place, probe) in places.iter().zip(&probes) {
            if let Probe::Unreachable(cause) = probe {
                let action = format!("make a node at {}", place.node.location());
                return Err(Error::io(action)(std::io::Error::other(cause.clone())));
            }
        }
        Ok((StoreId(random()?), layout))
    }
}

impl Store {
    /// Marks the blank places of a store that holds nothing yet. In any other, that is a repair.
    fn mark_new_nodes(&self) -> Result<Roster> {
        let mut roster = self.lock_nodes()?;
        if !self.catalog(&roster, None).is_empty() {
            return Ok(roster);
        }
        let blank = |state| matches!(state, NodeState::Missing | NodeState::Unmarked);
        for member in roster.members.iter_mut().filter(|m| blank(m.state)) {
            self.lock(member)?;
        }
        self.refresh_markers(&mut roster, |_| false);
        let mut nodes = roster.missed();
        nodes.retain(|node| node.state == NodeState::Failed);
        match nodes.is_empty() {
            true => Ok(roster),
            false => Err(Error::NodesUnavailable {
                nodes,
                allowed: 0,
                undecided: false,
            }),
        }
    }

    fn write_config(&self, roster: &Roster) -> Result<()> {
        let Some(directory) = &self.shared.directory else {
            return Ok(());
        };
        let places = roster.members.iter().filter_map(|m| m.place.as_ref());
        let config = Config {
            store: Some(self.shared.id),
            layout: Some(self.layout()),
            nodes: Vec::from_iter(places.map(|(i, _)| self.shared.places[*i].text.clone())),
        };
        let action = format!("write {}", directory.join(config::FILE).display());
        let written = config.write(directory, self.shared.options.sync);
        written.map_err(Error::io(action))
    }

    /// Writes `lrrc.toml` again if it is gone or unusable and every node has been found without it.
    pub(super) fn restore_config(&self, roster: &Roster) -> Result<()> {
        let Some(directory) = self.shared.directory.as_ref() else {
            return Ok(());
        };
        match Config::read(directory) {
            Err(ConfigError::Absent) if roster.all_writable() => {}
            Err(ConfigError::Unusable(_)) if roster.all_writable() => {
                let file = directory.join(config::FILE);
                let action = format!("set aside {}", file.display());
                fs::rename(&file, file.with_extension("toml.old")).map_err(Error::io(action))?;
            }
            _ => return Ok(()),
        }
        self.write_config(roster)
    }
}

fn check_layout(actual: Layout, asked: Option<Layout>) -> Result<()> {
    match asked {
        Some(asked) if asked != actual => Err(Error::LayoutMismatch { actual, asked }),
        _ => Ok(()),
    }
}

/// Whether `directory` holds no more than an interrupted `create` leaves.
fn is_unused(directory: &Path) -> bool {
    let leftover = |entry: fs::DirEntry| {
        let name = entry.file_name().to_string_lossy().into_owned();
        let number = name.strip_prefix("node-").map(str::parse::<u16>);
        let empty_node = matches!(number, Some(Ok(_))) && !entry.path().join(OBJECTS).exists();
        empty_node || name == config::DRAFT || name == "lost+found"
    };
    match fs::read_dir(directory) {
        Ok(mut entries) => entries.all(|entry| entry.is_ok_and(leftover)),
        Err(error) => error.kind() == ErrorKind::NotFound,
    }
}
