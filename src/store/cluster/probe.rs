//! Looking at a place to learn what it holds.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::files::{is_refusal, read_file, read_header};
use super::place::Place;
use crate::code::{Layout, NodeId};
use crate::node::{MARKER, Node, NodeKind, is_lost_link};
use crate::shard::{FileName, Marker, ParseError, Roster, StoreId};
use crate::store::error::{Error, Result};
use crate::store::workers::Workers;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct Identity {
    pub store: StoreId,
    pub layout: Layout,
    pub node: NodeId,
}

/// What a place was found to hold.
pub(in crate::store) enum Probe {
    /// A node. Without a marker it was known by its shards, whose number is its own unless the
    /// store is a pool.
    Node(Identity, Option<Marker>),
    Blank,
    Unreachable(io::Error),
    /// Not looked at, since the options say to go without it.
    Skipped,
}

impl Probe {
    pub fn identity(&self) -> Option<Identity> {
        match self {
            Self::Node(identity, _) => Some(*identity),
            _ => None,
        }
    }

    pub(super) fn marker_of(&self, store: StoreId) -> Option<&Marker> {
        match self {
            Self::Node(_, marker) => marker.as_ref().filter(|marker| marker.store == store),
            _ => None,
        }
    }
}

/// The latest roster in the markers of `store`.
pub(in crate::store) fn latest_roster(probes: &[Probe], store: StoreId) -> Option<&Arc<Roster>> {
    let markers = probes.iter().filter_map(|probe| probe.marker_of(store));
    let rosters = markers.filter_map(|marker| marker.roster.as_ref());
    rosters.max_by_key(|roster| roster.epoch)
}

/// Probes every place but those listed at the numbers in `without`. They are asked all at once, since
/// nothing is known yet of how slow they are.
pub(in crate::store) fn probe_all(
    workers: &Workers,
    places: &[Place],
    without: &[NodeId],
) -> Result<Vec<Probe>> {
    let places = Vec::from_iter(places);
    let probe = |(index, place): (usize, &&Place)| probe_unless_skipped(index, place, without);
    let probes = workers.wait_for(places.iter().enumerate(), probe);
    probe_wrongly_skipped(probes, &places, without)
}

/// Probes the places of a store that is open, but for those listed at the numbers in `without`.
/// Unlike [`probe_all`], it asks them in turn if they are known to be quick.
pub(super) fn probe_again(
    workers: &Workers,
    places: &[&Place],
    without: &[NodeId],
) -> Result<Vec<Probe>> {
    let probe = |(index, place): (usize, &&Place)| probe_unless_skipped(index, place, without);
    let probes = workers.ask(places.iter().enumerate(), probe);
    probe_wrongly_skipped(probes, places, without)
}

fn probe_unless_skipped(index: usize, place: &Place, without: &[NodeId]) -> Result<Probe> {
    let is_unwanted = place.is_listed() && without.iter().any(|node| node.index() == index);
    if is_unwanted || place.is_forgotten() {
        return Ok(Probe::Skipped);
    }
    probe(&*place.node)
}

/// Probes the places that were skipped for the wrong node. Nodes are known by their markers. If an
/// unwanted one turned up at another place, or one with a lower number has been removed, the place
/// that was skipped for it holds some other node.
fn probe_wrongly_skipped(
    probes: Vec<Result<Probe>>,
    places: &[&Place],
    without: &[NodeId],
) -> Result<Vec<Probe>> {
    let mut probes = probes.into_iter().collect::<Result<Vec<_>>>()?;
    for &unwanted in without {
        let index = unwanted.index();
        let is_out_of_order = |roster: &Arc<Roster>| {
            let at_index = roster.nodes.get(index).map(|enrolment| enrolment.node);
            at_index != Some(unwanted)
        };
        let shows_it_elsewhere = |probe: &Probe| match probe {
            Probe::Node(identity, _) if identity.node == unwanted => true,
            Probe::Node(_, Some(marker)) => marker.roster.as_ref().is_some_and(is_out_of_order),
            _ => false,
        };
        if probes.iter().any(shows_it_elsewhere)
            && let Some(skipped @ Probe::Skipped) = probes.get_mut(index)
            && !places[index].is_forgotten()
        {
            *skipped = probe(&*places[index].node)?;
        }
    }
    Ok(probes)
}

pub(super) fn probe(node: &dyn Node) -> Result<Probe> {
    // A second question to a silent node would only double the wait.
    let is_final = |error: &io::Error| node.kind() != NodeKind::Disk || is_lost_link(error);
    // A repair replaces a marker that it cannot read, so one passing error must not condemn it.
    let again = |error: io::Error| {
        if error.kind() == ErrorKind::NotFound || is_final(&error) {
            Err(error)
        } else {
            read_marker(node)
        }
    };
    let marker_error = match read_marker(node).or_else(again) {
        Ok(Ok(marker)) => {
            let identity = Identity {
                store: marker.store,
                layout: marker.layout,
                node: marker.node,
            };
            return Ok(Probe::Node(identity, Some(marker)));
        }
        Ok(Err(ParseError::Newer(format))) => {
            let location = node.location();
            return Err(Error::NewerFormat { location, format });
        }
        Ok(Err(ParseError::Damaged)) => None,
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) if is_final(&error) || is_refusal(&error) => {
            return Ok(Probe::Unreachable(error));
        }
        Err(error) => Some(error),
    };
    Ok(match (identify_by_shards(node), marker_error) {
        (Ok(Ok(identity)), _) => Probe::Node(identity, None),
        (Ok(Err(ParseError::Newer(format))), _) => {
            let location = node.location();
            return Err(Error::NewerFormat { location, format });
        }
        (_, Some(error)) | (Err(error), _) => Probe::Unreachable(error),
        (Ok(Err(ParseError::Damaged)), None) => Probe::Blank,
    })
}

/// The identity that most of a few shards claim.
fn identify_by_shards(node: &dyn Node) -> io::Result<Result<Identity, ParseError>> {
    let mut names = node.list("")?;
    names.retain(|name| FileName::parse(name).is_some());
    names.sort_unstable();
    let mut failure = None;
    let mut flaw = ParseError::Damaged;
    let headers = names.iter().take(1000).filter_map(|name| {
        let file = node.open(name).map_err(|error| failure = Some(error));
        let header = read_header(&*file.ok()?).header;
        if let Err(newer @ ParseError::Newer(_)) = header {
            flaw = newer;
        }
        header.ok()
    });
    let claims = headers.take(5).map(|header| Identity {
        store: header.manifest.store,
        layout: header.manifest.layout,
        node: header.number.0,
    });
    let claims: Vec<Identity> = claims.collect();
    let votes = |claim: &Identity| claims.iter().filter(|other| *other == claim).count();
    match (claims.iter().copied().max_by_key(votes), failure) {
        // Files that cannot be opened may be anyone's, so the place is not blank.
        (None, Some(error)) => Err(error),
        (identity, _) => Ok(identity.ok_or(flaw)),
    }
}

fn read_marker(node: &dyn Node) -> io::Result<Result<Marker, ParseError>> {
    read_file(node, MARKER, Marker::MAX_BYTES).map(|bytes| Marker::parse(&bytes))
}
