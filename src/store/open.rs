//! Opening a store: from a directory or a list of nodes to a [`Store`].

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::config::{self, Config, ConfigError};
use super::places::{Origin, Place, custom_places, default_names};
use super::probe::{Probe, probe_all};
use super::workers::Workers;
use super::{Error, Result, Shared, Store, StoreOptions};
use crate::code::Layout;
use crate::node::{self, MARKER, Node, NodeKind};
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

    pub(super) fn cut(&self, layout: Layout) -> Result<Cut> {
        Cut::new(layout, self.packet_bytes).ok_or_else(|| {
            let (asked, most) = (self.packet_bytes.unwrap_or(0), Cut::MAX_PACKET);
            Error::invalid(format!("a packet has 1 to {most} bytes, not {asked}"))
        })
    }

    pub(super) fn workers(&self, places: &[Place]) -> Workers {
        let remote = places.iter().any(|p| p.node.kind() != NodeKind::Disk);
        Workers::new(self.pool.clone(), remote)
    }

    pub(super) fn assemble(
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
