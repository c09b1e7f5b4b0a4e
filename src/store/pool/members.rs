//! Adding nodes, and setting their zones and capacities.

use std::sync::Arc;

use super::limits::check_fits;
use super::options::{Added, NodeOptions};
use super::settings::committed;
use crate::code::NodeId;
use crate::node::{Node, NodeKind};
use crate::shard::{Enrolment, Roster, Tenure};
use crate::store::catalog::Session;
use crate::store::cluster::config::{self, Config};
use crate::store::cluster::{Cluster, Nodes, Place, as_listed, custom_places, listed_places};
use crate::store::error::{Error, Result, check_nodes};
use crate::store::write::{Committed, Writing};

pub(in crate::store) fn add_locations(
    writing: &Writing,
    locations: &[&str],
    options: &NodeOptions,
) -> Result<Added> {
    let nodes = &writing.catalog.nodes;
    let Some(directory) = &nodes.directory else {
        return Err(Error::invalid(
            "a store on nodes of your own has no list of locations; use `add_own_nodes`",
        ));
    };
    if Config::read(directory).is_err() {
        return Err(Error::invalid(format!(
            "{} cannot be used, so a new node could not be listed in it; mend it, or run `lrrc repair STORE`",
            directory.join(config::FILE).display()
        )));
    }
    let names = locations.iter().map(|text| as_listed(text, directory));
    let names = names.collect::<Result<Vec<_>>>()?;
    let places = listed_places(nodes.options.nodes, directory, &names).map_err(Error::invalid)?;
    add(writing, places, options)
}

pub(in crate::store) fn add_own(
    writing: &Writing,
    nodes: Vec<Arc<dyn Node>>,
    options: &NodeOptions,
) -> Result<Added> {
    if writing.catalog.nodes.directory.is_some() {
        return Err(Error::invalid(
            "a store in a directory lists its nodes by location; use `add_nodes`",
        ));
    }
    add(writing, custom_places(nodes), options)
}

fn add<'a>(writing: &'a Writing, places: Vec<Place>, options: &NodeOptions) -> Result<Added> {
    if places.is_empty() {
        return Err(Error::invalid("no location was given"));
    }
    let nodes = &writing.catalog.nodes;
    let known = nodes.places.count();
    // Listed first, since an adding that was cut off may have made members of them, which a quorum needs.
    let places = Vec::from_iter(places.into_iter().map(|place| nodes.list(place)));
    let plan = |mut session: Session<'a>| {
        // A place may hold a node whose removal was cut off. It is free only once that is durable.
        if session.cluster().roster.is_pool {
            session.begin().commit_unless_idle()?;
        }
        Ok((enrol(session.cluster(), &places, options)?, session))
    };
    let planned = Session::open(&writing.catalog, &writing.meter).and_then(plan);
    let (admission, session) = planned.inspect_err(|_| {
        for &place in places.iter().filter(|&&place| place >= known) {
            nodes.forget(place);
        }
    })?;
    admit(writing, session, admission)
}

/// The nodes that are being added, and the roster that has them.
struct Admission {
    roster: Roster,
    joining: Vec<Joining>,
}

struct Joining {
    place: usize,
    number: NodeId,
}

/// Plans a roster that has a node at each of `places`. It writes nothing.
fn enrol(cluster: &Cluster, places: &[usize], options: &NodeOptions) -> Result<Admission> {
    let mut roster = Roster::clone(&cluster.roster);
    let mut joining = Vec::new();
    for (index, &place) in places.iter().enumerate() {
        let node = &cluster.nodes.places[place].node;
        let location = node.location();
        if places[..index].contains(&place) {
            return Err(Error::invalid(format!("{location} is given twice")));
        }
        let number = match cluster.member_at(place) {
            Some(member) if member.is_marked() => member.id,
            Some(member) => {
                return Err(Error::invalid(format!(
                    "{location} is the place of node {}, which {}",
                    member.id,
                    member.status().detail
                )));
            }
            None => {
                cluster.check_vacant(place)?;
                issue(&mut roster, &cluster.nodes)?
            }
        };
        if let Some(enrolment) = roster.get_mut(number) {
            options.apply_to(enrolment)?;
            enrolment.tenure = Tenure::Staying;
            let is_new = cluster.roster.get(number).is_none();
            if is_new && node.kind() == NodeKind::Bucket && enrolment.capacity.is_none() {
                return Err(Error::invalid(format!(
                    "{location} is a bucket, which cannot tell how much it may hold; give it a capacity, \
                     as with `--capacity 2TiB`"
                )));
            }
        }
        joining.push(Joining { place, number });
    }
    roster.is_pool |= roster != *cluster.roster;
    check_fits(&roster, roster.layout)?;
    Ok(Admission { roster, joining })
}

/// Enrols a node under a number that none has had.
fn issue(roster: &mut Roster, nodes: &Nodes) -> Result<NodeId> {
    let number = NodeId::new(roster.issued + 1).ok_or_else(|| {
        Error::invalid(
            "a store can have 256 nodes in its life, and this one has had them; a disk can still be \
             replaced, with `lrrc repair STORE --node I`",
        )
    })?;
    roster.issued += 1;
    let token = nodes.random()?.max(1);
    roster.nodes.push(Enrolment::new(number, token));
    Ok(number)
}

/// Marks the new nodes, lists them, and commits. Until that last step they are outsiders.
fn admit(writing: &Writing, mut session: Session<'_>, admission: Admission) -> Result<Added> {
    let Admission { roster, joining } = admission;
    let old = Arc::clone(session.cluster());
    let nodes = &writing.catalog.nodes;
    let mut locks = Vec::new();
    for &Joining { place, number } in &joining {
        if old.roster.get(number).is_some() {
            continue;
        }
        old.copy_access_to(&*nodes.places[place].node);
        let outside = old.lock_outside(place)?;
        old.check_vacant(place)?;
        locks.extend(roster.get(number).map(|enrolment| (outside, enrolment)));
    }
    for (outside, enrolment) in &locks {
        outside.mark(enrolment)?;
    }
    edit_config(nodes, |config| {
        for &Joining { place, .. } in &joining {
            let text = &nodes.places[place].text;
            if !config.nodes.contains(text) {
                config.nodes.push(text.clone());
            }
        }
    })?;
    let outcome = session.change_roster_if_other(roster.clone(), &writing.meter)?;
    let status = |node: &Joining| session.cluster().member(node.number).status();
    Ok(Added {
        nodes: joining.iter().map(status).collect(),
        are_spares: roster.homes.is_some(),
        missed: outcome.missed,
    })
}

/// Changes `lrrc.toml`, if the store has one. The caller holds the lock.
pub(super) fn edit_config(nodes: &Nodes, change: impl FnOnce(&mut Config)) -> Result<()> {
    let Some(directory) = &nodes.directory else {
        return Ok(());
    };
    match Config::edit(directory, nodes.options.sync, change) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        edited => edited.map_err(Error::io(format!(
            "write {}",
            directory.join(config::FILE).display()
        ))),
    }
}

pub(in crate::store) fn set_nodes(
    writing: &Writing,
    nodes: &[NodeId],
    options: &NodeOptions,
) -> Result<Committed> {
    let mut session = Session::open(&writing.catalog, &writing.meter)?;
    let old = &session.cluster().roster;
    check_nodes(old, nodes)?;
    let mut roster = Roster::clone(old);
    for enrolment in &mut roster.nodes {
        if nodes.contains(&enrolment.node) {
            options.apply_to(enrolment)?;
        }
    }
    roster.is_pool |= roster != **old;
    check_fits(&roster, roster.layout)?;
    session
        .change_roster_if_other(roster, &writing.meter)
        .map(committed)
}
