//! Making a store: marking new nodes or taking over existing ones, and writing `lrrc.toml`.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use super::existing::{Identified, Opened};
use crate::code::Layout;
use crate::node::{self, Node, OBJECTS, system};
use crate::shard::{Roster, StoreId};
use crate::store::catalog::{Catalog, Session, mark_diverged};
use crate::store::cluster::config::{self, Config, ConfigError};
use crate::store::cluster::{
    Cluster, Identity, Member, Nodes, Origin, Place, Probe, Turn, as_listed, custom_places,
    default_names, listed_places, probe_all, random, with_subdirectories,
};
use crate::store::error::{Error, Result};
use crate::store::options::StoreOptions;
use crate::store::progress::Meter;
use crate::store::status::NodeState;

impl StoreOptions {
    pub(in crate::store) fn create_directory(
        &self,
        directory: &Path,
        layout: Option<Layout>,
        locations: &[&str],
    ) -> Result<Opened> {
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
        let mut places = listed_places(self.nodes, directory, &names).map_err(Error::invalid)?;
        let mut store = self.identify(&places, layout)?;

        fs::create_dir_all(directory).map_err(failed())?;
        let guard = File::open(directory).map_err(failed())?;
        // Two processes may both have found no store. Where locks are not to be had, go on.
        let _ = guard.lock();
        refuse_if_listed()?;
        if names.is_empty() {
            store = self.identify(
                &with_subdirectories(self.nodes, directory, Vec::new()),
                layout,
            )?;
        }
        let roster = &store.roster;
        let mut spare = default_names(roster);
        spare.retain(|name| !names.contains(name));
        spare.truncate(roster.nodes.len().saturating_sub(names.len()));
        places.extend(listed_places(self.nodes, directory, &spare).map_err(Error::invalid)?);
        let places = with_subdirectories(self.nodes, directory, places);
        let opened = self.assemble(store, places, Some(directory), None)?;
        // The list comes last: without it, a second try takes over what an interrupted one made.
        write_config(&*mark_new_nodes(&opened.catalog)?)?;
        // The parent may be unreadable to us, and is then not of our making.
        if self.sync
            && let Ok(parent) = File::open(directory.join(".."))
        {
            system::sync_folder(&parent).map_err(failed())?;
        }
        Ok(opened)
    }

    pub(in crate::store) fn open_or_create_directory(
        &self,
        directory: &Path,
        layout: Option<Layout>,
    ) -> Result<Opened> {
        let absent = |path: &&Path| !path.as_os_str().is_empty() && !path.exists();
        let first_new_parent = directory.ancestors().skip(1).take_while(absent).last();
        let create = || self.create_directory(directory, layout, &[]);
        let opened = match is_unused(self, directory).then(create) {
            None | Some(Err(Error::AlreadyExists { .. })) => self.open_directory(directory)?,
            Some(Err(error)) => return Err(error),
            Some(Ok(created)) => {
                // It may be that a disk was not mounted, and the real store is on that.
                let mut notice = format!("made a new store in {}", directory.display());
                if let Some(top) = first_new_parent {
                    notice += &format!(", and the directories from {} down to it", top.display());
                }
                created.catalog.nodes.notify(notice);
                created
            }
        };
        check_layout(opened.catalog.nodes.layout(), layout)?;
        Ok(opened)
    }

    pub(in crate::store) fn create_custom(
        &self,
        layout: Layout,
        nodes: Vec<Arc<dyn Node>>,
    ) -> Result<Opened> {
        let places = custom_places(nodes);
        let store = self.identify(&places, Some(layout))?;
        let opened = self.assemble(store, places, None, None)?;
        mark_new_nodes(&opened.catalog)?;
        Ok(opened)
    }

    /// The store that `places` hold parts of, or a new one that fits them.
    fn identify(&self, places: &[Place], asked: Option<Layout>) -> Result<Identified> {
        let probes = probe_all(&Nodes::workers_for(self, places), places, &[])?;
        let first = probes.iter().find_map(Probe::identity);
        let existing = first.and_then(|first| Identified::among(&probes, first.store));
        let is_pool = existing.as_ref().is_some_and(|store| store.roster.is_pool);
        check_no_clash(places, &probes, is_pool)?;
        let layout = existing.as_ref().map(|store| store.roster.layout);
        let layout = layout.or(asked).unwrap_or_default();
        check_layout(layout, asked)?;
        self.cut(layout)?;
        node::kernel()?;
        let listed = places.iter().filter(|p| p.origin != Origin::Found).count();
        let n = layout.n();
        if listed > 256 {
            return Err(Error::invalid(format!(
                "a store has at most 256 nodes, not {listed}"
            )));
        }
        if let Some(store) = existing {
            let count = store.roster.nodes.len();
            if listed > count {
                return Err(Error::invalid(format!(
                    "these are nodes of a store that has {count}, not {listed}; give one location \
                     for each, and then add others with `lrrc node add`"
                )));
            }
            return Ok(store);
        }
        if (1..n).contains(&listed) {
            return Err(Error::invalid(format!(
                "{layout} needs {n} node locations, not {listed}; give one for each node, or \
                 choose another layout from `lrrc layout --nodes {listed}`"
            )));
        }
        for (place, probe) in places.iter().zip(probes) {
            if let Probe::Unreachable(cause) = probe {
                let action = format!("make a node at {}", place.node.location());
                return Err(Error::io(action)(cause));
            }
        }
        Ok(Identified {
            id: StoreId(random()?),
            roster: Roster::founding(layout, listed.max(n)),
        })
    }
}

/// Fails if a place is given twice, or two places hold the same node or nodes of different stores.
fn check_no_clash(places: &[Place], probes: &[Probe], is_pool: bool) -> Result<()> {
    let mut found: Vec<(&Place, Identity)> = Vec::new();
    for (index, (place, probe)) in places.iter().zip(probes).enumerate() {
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
            // In a pool the shards do not say which node they are on, and a number may have been
            // used twice.
            let clash = if theirs.store != identity.store {
                "belong to different stores"
            } else if theirs.node == identity.node && !is_pool {
                "hold the same node"
            } else {
                continue;
            };
            let there = other.node.location();
            return Err(Error::invalid(format!(
                "{there} and {here} {clash}; leave one out"
            )));
        }
        found.push((place, identity));
    }
    Ok(())
}

/// Marks the blank places of a store that holds nothing yet, and gives it its first commit. In any
/// other store that is a repair.
fn mark_new_nodes(catalog: &Arc<Catalog>) -> Result<Arc<Cluster>> {
    let meter = Meter::default();
    let turn = Turn::take(&catalog.nodes);
    let mut cluster = Cluster::locked(&catalog.nodes, None, &turn, Member::is_online, &meter)?;
    let is_blank =
        |member: &Member| matches!(member.state, NodeState::Missing | NodeState::Unmarked);
    // A pool's markers may be out of date, so only a repair can tell which of its nodes are blank.
    let has_changed = cluster.roster.epoch > 1;
    if has_changed || !cluster.extent_files("").is_empty() {
        cluster.unlock();
        return Ok(Arc::new(cluster));
    }
    let blank = cluster.members.iter().filter(|member| is_blank(member));
    let blank = Vec::from_iter(blank.map(|member| member.id));
    cluster.lock(&turn, is_blank, &meter)?;
    cluster.try_out(&blank);
    // None is marked unless all are fit, so that a second try may name other locations.
    check_none_failed(&cluster)?;
    cluster.mark(|cluster, member| is_blank(member).then(|| cluster.marker_for(member.id)));
    let head = catalog.read_for_writer(&cluster)?;
    mark_diverged(&mut cluster, head.diverged());
    let mut session = Session::new(catalog, turn, cluster, head);
    check_none_failed(session.cluster())?;
    if session.cluster().all_writable() && !blank.is_empty() {
        session.begin().commit()?;
    }
    check_none_failed(session.cluster())?;
    Ok(Arc::clone(session.cluster()))
}

fn check_none_failed(cluster: &Cluster) -> Result<()> {
    let mut nodes = cluster.missed();
    nodes.retain(|node| node.state == NodeState::Failed);
    if nodes.is_empty() {
        Ok(())
    } else {
        Err(Error::needs_all(nodes))
    }
}

fn write_config(cluster: &Cluster) -> Result<()> {
    let nodes = &cluster.nodes;
    let Some(directory) = &nodes.directory else {
        return Ok(());
    };
    let places = cluster.enrolled().filter_map(Member::place_index);
    let config = Config {
        format: cluster.roster.format(),
        store: Some(nodes.id),
        layout: Some(cluster.layout()),
        nodes: Vec::from_iter(places.map(|place| nodes.places[place].text.clone())),
    };
    let action = format!("write {}", directory.join(config::FILE).display());
    let written = config.write(directory, nodes.options.sync);
    written.map_err(Error::io(action))
}

/// Writes `lrrc.toml` again if it is gone or unusable and every node has been found without it.
pub(in crate::store) fn restore_config(nodes: &Arc<Nodes>, meter: &Meter) -> Result<()> {
    let Some(directory) = &nodes.directory else {
        return Ok(());
    };
    let Err(flaw @ (ConfigError::Absent | ConfigError::Unusable(_))) = Config::read(directory)
    else {
        return Ok(());
    };
    let turn = Turn::take(nodes);
    let cluster = Cluster::locked(nodes, None, &turn, Member::is_online, meter)?;
    if !cluster.all_writable() {
        return Ok(());
    }
    if flaw != ConfigError::Absent {
        let file = directory.join(config::FILE);
        let action = format!("set aside {}", file.display());
        fs::rename(&file, file.with_extension("toml.old")).map_err(Error::io(action))?;
    }
    write_config(&cluster)
}

fn check_layout(actual: Layout, asked: Option<Layout>) -> Result<()> {
    match asked {
        Some(asked) if asked != actual => Err(Error::LayoutMismatch { actual, asked }),
        _ => Ok(()),
    }
}

/// Whether `directory` holds no more than an interrupted `create` leaves.
fn is_unused(options: &StoreOptions, directory: &Path) -> bool {
    let leftover = |entry: fs::DirEntry| {
        let name = entry.file_name().to_string_lossy().into_owned();
        let number = name.strip_prefix("node-").map(str::parse::<u16>);
        let is_empty = || {
            options
                .nodes
                .look_at(&entry.path(), has_no_shard)
                .unwrap_or(false)
        };
        let empty_node = matches!(number, Some(Ok(_))) && is_empty();
        empty_node || name == config::DRAFT || name == "lost+found"
    };
    match fs::read_dir(directory) {
        Ok(mut entries) => entries.all(|entry| entry.is_ok_and(leftover)),
        Err(error) => error.kind() == ErrorKind::NotFound,
    }
}

/// Whether the node in `directory` has no folder but the catalog's.
fn has_no_shard(directory: &Path) -> bool {
    match fs::read_dir(directory.join(OBJECTS)) {
        Ok(mut folders) => {
            folders.all(|folder| folder.is_ok_and(|folder| folder.file_name() == "00"))
        }
        Err(error) => error.kind() == ErrorKind::NotFound,
    }
}
