//! Opening and making stores: from a directory or a list of nodes to a [`Store`].

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::config::{self, Config, ConfigError};
use super::probe::{Origin, Place, Probe, probe_all};
use super::roster::Roster;
use super::workers::Workers;
use super::{Error, NodeState, Result, Shared, Store, StoreOptions};
use crate::code::Layout;
use crate::node::{self, Location, MARKER, Node, NodeKind, OBJECTS};
use crate::shard::{Cut, StoreId};

impl StoreOptions {
    /// Opens the store in `directory`, writing nothing.
    ///
    /// Its nodes are those that `lrrc.toml` lists, and any subdirectory that holds one. A missing
    /// or unreadable `lrrc.toml` is a [warning](Store::warnings) as long as some node is found.
    pub fn open(&self, directory: impl AsRef<Path>) -> Result<Store> {
        let directory = directory.as_ref();
        let file = directory.join(config::FILE).display().to_string();
        let listed = Config::read(directory).and_then(|config| {
            let places = self.places(directory, &config.nodes);
            Ok((places.map_err(ConfigError::Unusable)?, config))
        });
        let (places, config) = match listed {
            Ok(listed) => listed,
            Err(ConfigError::Absent) => return self.open_unlisted(directory, None),
            Err(ConfigError::Unusable(why)) => return self.open_unlisted(directory, Some(why)),
            Err(ConfigError::Newer(format)) => {
                let location = file;
                return Err(Error::NewerFormat { location, format });
            }
        };
        let places = self.with_subdirectories(directory, places);
        let workers = self.workers(&places);
        let probes = probe_all(&workers, &places, &self.without)?;
        let refuse = |reason: String| not_a_store(directory.display(), reason);
        let found = elect(&probes, config.store).map_err(&refuse)?;
        let Some((id, layout)) = found.or(config.store.zip(config.layout)) else {
            return Err(refuse(
                "has no node at any location in its lrrc.toml".into(),
            ));
        };
        let differs = config.layout.filter(|listed| *listed != layout);
        let warning = differs.map(|listed| {
            format!("{file} says {listed}, but the nodes are {layout}; correct its `layout`")
        });
        self.assemble(id, layout, places, Some(directory), warning)
    }

    /// Opens a store by the nodes among its subdirectories.
    fn open_unlisted(&self, directory: &Path, flaw: Option<String>) -> Result<Store> {
        let found = self.with_subdirectories(directory, Vec::new());
        let probes = probe_all(&self.workers(&found), &found, &[])?;
        let refuse = |reason: String| not_a_store(directory.display(), reason);
        let Some((id, layout)) = elect(&probes, None).map_err(&refuse)? else {
            return Err(refuse(match flaw {
                Some(flaw) => format!("has an lrrc.toml that cannot be used: {flaw}"),
                None => why_no_store(directory),
            }));
        };
        let places = self.places(directory, &default_names(layout));
        let mut places = places.map_err(Error::invalid)?;
        let file = directory.join(config::FILE).display().to_string();
        let warning = match flaw {
            None => format!("{file} is missing; `repair` writes it again"),
            Some(flaw) => {
                // The list may name nodes elsewhere, which must not be rebuilt here unasked.
                places.iter_mut().for_each(|p| p.origin = Origin::Outside);
                format!("{file} cannot be used ({flaw}); going by the nodes beside it")
            }
        };
        let places = self.with_subdirectories(directory, places);
        self.assemble(id, layout, places, Some(directory), Some(warning))
    }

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
        let mut names = located.collect::<Result<Vec<_>>>()?;
        let failed = || Error::io(format!("create {}", directory.display()));
        let given = self.places(directory, &names).map_err(Error::invalid)?;
        // What can be refused is refused before anything is made.
        self.identify(&given, layout)?;

        fs::create_dir_all(directory).map_err(failed())?;
        let guard = File::open(directory).map_err(failed())?;
        // Two processes may both have found no store. Where locks are not to be had, go on.
        let _ = guard.lock();
        if !matches!(Config::read(directory), Err(ConfigError::Absent)) {
            let path = directory.to_owned();
            return Err(Error::AlreadyExists { path });
        }
        let (id, layout) = match names.is_empty() {
            true => self.identify(&self.with_subdirectories(directory, given), layout)?,
            false => self.identify(&given, layout)?,
        };
        let spare = Vec::from_iter(
            default_names(layout)
                .into_iter()
                .filter(|n| !names.contains(n)),
        );
        names.extend(
            spare
                .into_iter()
                .take(layout.n().saturating_sub(names.len())),
        );
        let places = self.places(directory, &names).map_err(Error::invalid)?;
        let places = self.with_subdirectories(directory, places);
        let store = self.assemble(id, layout, places, Some(directory), None)?;
        // The list comes last: without it, a second try takes over what an interrupted one made.
        store.write_config(&store.mark_new_nodes()?)?;
        if self.sync {
            let parent = File::open(directory.join(".."));
            // The parent may be unreadable to us, and is then not of our making.
            parent.map_or(Ok(()), |p| p.sync_all()).map_err(failed())?;
        }
        self.open(directory)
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

    /// Opens a store on nodes of your own, given in any order. A node without a marker is not
    /// written to until a repair names it.
    pub fn open_nodes(&self, nodes: Vec<Arc<dyn Node>>) -> Result<Store> {
        let places = custom_places(nodes);
        let probes = probe_all(&self.workers(&places), &places, &self.without)?;
        let refuse = |reason: String| not_a_store("the list of nodes", reason);
        let (id, layout) = elect(&probes, None)
            .map_err(refuse)?
            .ok_or_else(|| refuse("holds no node of any store".into()))?;
        self.assemble(id, layout, places, None, None)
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
        let mut found: Vec<(&Place, super::probe::Identity)> = Vec::new();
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
        Ok((StoreId(super::session::random()?), layout))
    }

    fn cut(&self, layout: Layout) -> Result<Cut> {
        Cut::new(layout, self.packet_bytes).ok_or_else(|| {
            let (asked, most) = (self.packet_bytes.unwrap_or(0), Cut::MAX_PACKET);
            Error::invalid(format!("a packet has 1 to {most} bytes, not {asked}"))
        })
    }

    fn workers(&self, places: &[Place]) -> Workers {
        let remote = places.iter().any(|p| p.node.kind() != NodeKind::Disk);
        Workers::new(self.pool.clone(), remote)
    }

    fn assemble(
        &self,
        id: StoreId,
        layout: Layout,
        places: Vec<Place>,
        directory: Option<&Path>,
        warning: Option<String>,
    ) -> Result<Store> {
        super::check_nodes(layout, &self.without)?;
        let shared = Arc::new(Shared {
            id,
            layout,
            cut: self.cut(layout)?,
            kernel: node::kernel()?,
            options: self.clone(),
            workers: self.workers(&places),
            places,
            directory: directory.map(Path::to_owned),
            warnings: warning.into_iter().collect(),
            ledger: Mutex::default(),
            drafts: Mutex::default(),
            repairing: false.into(),
        });
        let meter = None;
        Ok(Store { shared, meter })
    }

    fn places(&self, directory: &Path, names: &[String]) -> Result<Vec<Place>, String> {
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
    fn with_subdirectories(&self, directory: &Path, mut places: Vec<Place>) -> Vec<Place> {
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
            let node = Arc::new(node::DirectoryNode::new(&path).mmap(self.nodes.mmap));
            Place::new(node, text, Some(path), Origin::Found)
        }));
        places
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

/// The store that most nodes belong to, or the one that `lrrc.toml` names.
fn elect(probes: &[Probe], named: Option<StoreId>) -> Result<Option<(StoreId, Layout)>, String> {
    let identities = probes.iter().filter_map(Probe::identity);
    let mut claims: Vec<(StoreId, Layout)> = identities.map(|i| (i.store, i.layout)).collect();
    if let (Some(named), Some(&(other, _))) = (named, claims.first()) {
        claims.retain(|claim| claim.0 == named);
        if claims.is_empty() {
            return Err(format!(
                "lists only nodes of store {other}, and its lrrc.toml is of store {named}; \
                 list the right nodes, or remove the `store` line to use these"
            ));
        }
    }
    let votes = |claim: &(StoreId, Layout)| claims.iter().filter(|other| *other == claim).count();
    let winner = claims.iter().copied().max_by_key(votes);
    match winner {
        Some(best)
            if claims
                .iter()
                .any(|c| *c != best && votes(c) == votes(&best)) =>
        {
            Err("holds as many nodes of one store as of another; move one store's away".into())
        }
        _ => Ok(winner),
    }
}

fn check_layout(actual: Layout, asked: Option<Layout>) -> Result<()> {
    match asked {
        Some(asked) if asked != actual => Err(Error::LayoutMismatch { actual, asked }),
        _ => Ok(()),
    }
}

fn custom_places(nodes: Vec<Arc<dyn Node>>) -> Vec<Place> {
    let place =
        |(index, node): (usize, _)| Place::new(node, index.to_string(), None, Origin::Outside);
    nodes.into_iter().enumerate().map(place).collect()
}

fn default_names(layout: Layout) -> Vec<String> {
    layout.nodes().map(|node| format!("node-{node}")).collect()
}

/// A location as `lrrc.toml` should hold it: relative if it is in the store's directory, so that
/// the two can move together, and absolute otherwise.
fn as_listed(text: &str, directory: &Path) -> Result<String> {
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

fn why_no_store(directory: &Path) -> String {
    match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            "is not a store: it does not exist".into()
        }
        Err(error) if error.kind() == ErrorKind::NotADirectory => "is a file, not a store".into(),
        Err(error) => format!("cannot be read: {error}"),
        Ok(_) if directory.join(MARKER).exists() => {
            "is one node, not a store; name the directory that holds the nodes".into()
        }
        Ok(_) => "is not a store: it has no lrrc.toml and no nodes".into(),
    }
}

fn not_a_store(location: impl ToString, reason: String) -> Error {
    let location = location.to_string();
    Error::NotAStore { location, reason }
}
