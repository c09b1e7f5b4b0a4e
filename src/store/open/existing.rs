//! Opening a store that is there: from a directory, or from a list of nodes.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use crate::code::Layout;
use crate::node::{MARKER, Node};
use crate::shard::{Cut, Roster, StoreId};
use crate::store::catalog::Catalog;
use crate::store::cluster::config::{self, Config, ConfigError};
use crate::store::cluster::{
    Nodes, Origin, Place, Probe, custom_places, default_names, is_refusal, latest_roster,
    listed_places, probe_all, with_subdirectories,
};
use crate::store::error::{Error, Result, check_nodes};
use crate::store::options::StoreOptions;

/// A store that has been opened, and what was wrong with its `lrrc.toml`.
pub(in crate::store) struct Opened {
    pub catalog: Arc<Catalog>,
    pub warning: Option<String>,
}

/// Which store some places hold, or are to hold.
pub(super) struct Identified {
    pub id: StoreId,
    pub roster: Roster,
}

impl Identified {
    /// Takes the roster from the markers of the store, or else from the layout of most of its nodes.
    pub fn among(probes: &[Probe], id: StoreId) -> Option<Self> {
        let roster = match latest_roster(probes, id) {
            Some(roster) => Roster::clone(roster),
            None => Roster::implied(commonest_layout(probes, id)?),
        };
        Some(Self { id, roster })
    }
}

impl StoreOptions {
    pub(in crate::store) fn open_directory(&self, directory: &Path) -> Result<Opened> {
        let file = directory.join(config::FILE).display().to_string();
        let listed = Config::read(directory).and_then(|config| {
            let places = listed_places(self.nodes, directory, &config.nodes);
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
        let places = with_subdirectories(self.nodes, directory, places);
        let workers = Nodes::workers_for(self, &places);
        let probes = probe_all(&workers, &places, &self.without)?;
        let refuse = |reason: String| not_a_store(directory.display(), reason);
        let found = elect(&probes, config.store).map_err(&refuse)?;
        let listed = config
            .store
            .zip(config.layout)
            .map(|(id, layout)| Identified {
                id,
                roster: Roster::implied(layout),
            });
        let Some(store) = found.or(listed) else {
            let error = refuse("has no node at any location in its lrrc.toml".into());
            return Err(unless_refused(&places, probes, error));
        };
        let layout = store.roster.layout;
        let differs = config.layout.filter(|listed| *listed != layout);
        let warning = differs.map(|listed| {
            format!("{file} says {listed}, but the nodes are {layout}; correct its `layout`")
        });
        let opened = self.assemble(store, places, Some(directory), warning)?;
        opened.catalog.nodes.keep_probes(probes);
        Ok(opened)
    }

    /// Opens a store by the nodes among its subdirectories.
    fn open_unlisted(&self, directory: &Path, flaw: Option<String>) -> Result<Opened> {
        let found = with_subdirectories(self.nodes, directory, Vec::new());
        let probes = probe_all(&Nodes::workers_for(self, &found), &found, &[])?;
        let refuse = |reason: String| not_a_store(directory.display(), reason);
        let Some(store) = elect(&probes, None).map_err(&refuse)? else {
            let error = refuse(match flaw {
                Some(flaw) => format!("has an lrrc.toml that cannot be used: {flaw}"),
                None => why_no_store(directory),
            });
            return Err(unless_refused(&found, probes, error));
        };
        let places = listed_places(self.nodes, directory, &default_names(&store.roster));
        let mut places = places.map_err(Error::invalid)?;
        let file = directory.join(config::FILE).display().to_string();
        let warning = match flaw {
            None => format!("{file} is missing; `repair` writes it again"),
            Some(flaw) => {
                // The list may name nodes elsewhere, which must not be rebuilt here unasked.
                for place in &mut places {
                    place.origin = Origin::Outside;
                }
                format!("{file} cannot be used ({flaw}); going by the nodes beside it")
            }
        };
        let places = with_subdirectories(self.nodes, directory, places);
        self.assemble(store, places, Some(directory), Some(warning))
    }

    pub(in crate::store) fn open_custom(&self, nodes: Vec<Arc<dyn Node>>) -> Result<Opened> {
        let places = custom_places(nodes);
        let probes = probe_all(&Nodes::workers_for(self, &places), &places, &self.without)?;
        let refuse = |reason: String| not_a_store("the list of nodes", reason);
        let store = elect(&probes, None)
            .map_err(refuse)?
            .ok_or_else(|| refuse("holds no node of any store".into()))?;
        self.assemble(store, places, None, None)
    }

    pub(in crate::store) fn cut(&self, layout: Layout) -> Result<Cut> {
        Cut::new(layout, self.packet_bytes).ok_or_else(|| {
            let asked = self.packet_bytes.unwrap_or(0);
            let most = Cut::MAX_PACKET;
            Error::invalid(format!("a packet has 1 to {most} bytes, not {asked}"))
        })
    }

    pub(super) fn assemble(
        &self,
        Identified { id, roster }: Identified,
        places: Vec<Place>,
        directory: Option<&Path>,
        warning: Option<String>,
    ) -> Result<Opened> {
        check_nodes(&roster, &self.without)?;
        self.cut(roster.layout)?;
        let catalog = Catalog::new(Nodes::new(id, roster, self, places, directory)?);
        Ok(Opened { catalog, warning })
    }
}

/// The error for finding no store, unless this process was kept from looking.
fn unless_refused(places: &[Place], probes: Vec<Probe>, error: Error) -> Error {
    for (place, probe) in places.iter().zip(probes) {
        if let Probe::Unreachable(cause) = probe
            && is_refusal(&cause)
        {
            return Error::io(format!("read {}", place.node.location()))(cause);
        }
    }
    error
}

/// The store that most nodes belong to, or the one that `lrrc.toml` names.
fn elect(probes: &[Probe], named: Option<StoreId>) -> Result<Option<Identified>, String> {
    let identities = Vec::from_iter(probes.iter().filter_map(Probe::identity));
    let mut claims = Vec::from_iter(identities.iter().map(|found| found.store));
    if let (Some(named), Some(&other)) = (named, claims.first()) {
        claims.retain(|claim| *claim == named);
        if claims.is_empty() {
            return Err(format!(
                "lists only nodes of store {other}, and its lrrc.toml is of store {named}; \
                 list the right nodes, or remove the `store` line to use these"
            ));
        }
    }
    let votes = |claim: &StoreId| claims.iter().filter(|other| *other == claim).count();
    let Some(winner) = claims.iter().copied().max_by_key(votes) else {
        return Ok(None);
    };
    let is_tied = |other: &StoreId| *other != winner && votes(other) == votes(&winner);
    if claims.iter().any(is_tied) {
        return Err("holds as many nodes of one store as of another; move one store's away".into());
    }
    Ok(Identified::among(probes, winner))
}

fn commonest_layout(probes: &[Probe], store: StoreId) -> Option<Layout> {
    let identities = probes.iter().filter_map(Probe::identity);
    let of_store = identities.filter(|identity| identity.store == store);
    let layouts = Vec::from_iter(of_store.map(|identity| identity.layout));
    let votes = |layout: &Layout| layouts.iter().filter(|other| *other == layout).count();
    layouts.iter().copied().max_by_key(votes)
}

fn why_no_store(directory: &Path) -> String {
    match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            "is not a store: it does not exist".into()
        }
        Err(error) if error.kind() == ErrorKind::NotADirectory => "is a file, not a store".into(),
        Err(error) => format!("cannot be read: {error}"),
        Ok(_) if directory.join(MARKER).exists() => {
            "is one node, not a store; name the directory with lrrc.toml, or give the nodes to `lrrc init`".into()
        }
        Ok(_) => "is not a store: it has no lrrc.toml and no nodes".into(),
    }
}

fn not_a_store(location: impl ToString, reason: String) -> Error {
    let location = location.to_string();
    Error::NotAStore { location, reason }
}
