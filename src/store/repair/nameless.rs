//! Giving their names back to objects that were migrated while no node could tell those.

use super::job::Job;
use crate::shard::Entry;
use crate::store::catalog::{NAMELESS, Session, View, is_nameless};
use crate::store::error::{Error, Result};
use crate::store::extent::OpenExtent;

/// A nameless object whose metadata has turned up.
struct Renaming {
    nameless: Entry,
    named: Entry,
}

impl Job<'_> {
    /// Returns whether it has found any name to give back. If the store is busy or short of nodes,
    /// that is left to the next repair.
    pub fn name_the_nameless(&self, view: &View) -> Result<bool> {
        let nodes = Vec::from_iter(view.cluster.roster.members());
        let mut found = Vec::new();
        let entries = view.entries(NAMELESS.as_bytes(), &[]).flatten();
        for nameless in entries.filter(is_nameless) {
            let manifest = OpenExtent::manifest(&view.cluster, nameless.pieces[0].extent, &nodes)?;
            if let Some(manifest) = manifest {
                let named = Entry::filling(&manifest);
                found.push(Renaming { nameless, named });
            }
        }
        if found.is_empty() {
            return Ok(false);
        }
        match Session::open(self.catalog, self.meter).and_then(|session| rename(session, found)) {
            Err(Error::Locked { .. } | Error::NodesUnavailable { .. }) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }
}

/// An object that has been written under its name since then takes the place of the old one.
fn rename(mut session: Session<'_>, found: Vec<Renaming>) -> Result<()> {
    let mut transaction = session.begin();
    for Renaming { nameless, named } in found {
        if transaction.entry(nameless.name())?.as_ref() != Some(&nameless) {
            continue;
        }
        transaction.replace(Some(&nameless), None)?;
        if transaction.entry(named.name())?.is_none() {
            transaction.set_length(nameless.pieces[0].extent, named.size());
            transaction.replace(None, Some(named))?;
        }
    }
    transaction.commit().map(drop)
}
