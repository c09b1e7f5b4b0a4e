//! Getting the right to write to the nodes: the lock, or claims.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use super::locks::is_busy;
use super::member::Member;
use super::nodes::Nodes;
use super::queue::{Turn, Wait};
use super::survey::Cluster;
use crate::node::{NodeClaim, is_lost_link};
use crate::shard::Roster;
use crate::store::error::{Error, Result};
use crate::store::progress::Meter;
use crate::store::status::NodeState;

/// The claims of one name that this process holds, by the index of their place.
pub(in crate::store) struct Claims {
    nodes: Arc<Nodes>,
    name: String,
    held: BTreeMap<usize, Arc<dyn NodeClaim>>,
}

impl Claims {
    pub fn none(nodes: &Arc<Nodes>, name: String) -> Self {
        Self {
            nodes: Arc::clone(nodes),
            name,
            held: BTreeMap::new(),
        }
    }

    /// Claims `name` on the nodes that are marked, all or none, and so waits for whoever has it.
    pub fn exclusive(nodes: &Arc<Nodes>, name: &str, meter: &Meter) -> Result<Self> {
        let cluster = Cluster::survey(nodes, None)?;
        let mut wait = Wait::since(nodes, Instant::now());
        loop {
            let mut claims = Self::none(nodes, name.to_owned());
            let failures = claims.add(cluster.members.iter().filter(|m| m.is_marked()));
            let Some((member, _)) = failures.iter().find(|(_, error)| is_busy(error)) else {
                return Ok(claims);
            };
            drop(claims);
            if wait.is_over() {
                let location = format!("{}, in a {name}", member.status().location);
                return Err(Error::Locked { location });
            }
            wait.pause(meter)?;
        }
    }

    /// Claims those of `members` that it lacks. Returns the ones that refused.
    fn add<'a>(
        &mut self,
        members: impl Iterator<Item = &'a Member>,
    ) -> Vec<(&'a Member, io::Error)> {
        let places = members.filter_map(|member| Some((member, member.place.as_ref()?)));
        let lacking = places.filter(|(_, (place, _))| !self.held.contains_key(place));
        let answers = self.nodes.workers.ask(lacking, |(member, (place, node))| {
            (member, *place, node.claim(&self.name))
        });
        let mut failures = Vec::new();
        for (member, place, answer) in answers {
            match answer {
                Ok(claim) => drop(self.held.insert(place, claim.into())),
                Err(error) => failures.push((member, error)),
            }
        }
        failures
    }
}

impl Drop for Claims {
    /// Giving back a remote claim takes a round trip, so all go at once.
    fn drop(&mut self) {
        let held = std::mem::take(&mut self.held);
        self.nodes.workers.ask(held.into_values(), drop);
    }
}

/// What becomes of a node that offers claims and fails to give one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) enum Unclaimed {
    LeaveOut,
    KeepLock,
}

/// The right to write to a cluster after the session that locked it. When this is dropped, the
/// cluster can only be read.
pub(in crate::store) struct Hold {
    pub cluster: Arc<Cluster>,
}

impl Hold {
    pub fn new(cluster: &Arc<Cluster>) -> Self {
        let cluster = Arc::clone(cluster);
        Self { cluster }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.cluster.unlock();
        for member in &self.cluster.members {
            member.permit().claim = None;
        }
    }
}

impl Cluster {
    /// Locks the nodes that are `chosen`, and surveys them under that lock.
    pub fn locked(
        nodes: &Arc<Nodes>,
        roster: Option<&Arc<Roster>>,
        turn: &Turn<'_>,
        chosen: fn(&Member) -> bool,
        meter: &Meter,
    ) -> Result<Self> {
        let first = Self::recent(nodes, roster)?;
        first.lock(turn, chosen, meter)?;
        // Again, since the writer that was waited for may have changed the markers.
        let cluster = Self::survey(nodes, roster)?;
        cluster.lock(turn, chosen, meter)?;
        Ok(cluster)
    }

    /// Locks the `chosen` nodes too. Fails only if another process keeps a lock. Any other trouble
    /// takes that node out.
    pub fn lock(
        &self,
        turn: &Turn<'_>,
        chosen: impl Fn(&Member) -> bool,
        meter: &Meter,
    ) -> Result<()> {
        let wanted = |member: &&Member| !member.is_locked() && chosen(member);
        let members = Vec::from_iter(self.members.iter().filter(wanted));
        // A process that holds some of the lock must not queue behind those that wait for it.
        let is_holder = self.nodes.all_places().any(|place| place.lock.is_held());
        let first_online = members.iter().find(|member| member.is_online());
        let ticket_node = match first_online {
            Some(member) if !is_holder => member.readable(),
            _ => None,
        };
        turn.wait_for_lock(ticket_node.map(|node| node as _), meter, || {
            self.try_lock(&members)
        })
    }

    /// Locks all of `members` or none, so that two writers never wait with half each.
    fn try_lock(&self, members: &[&Member]) -> Result<()> {
        let nodes = &*self.nodes;
        let has_met_holder = AtomicBool::new(false);
        let locks = nodes.workers.ask(members, |member| {
            if has_met_holder.load(Relaxed) {
                return None;
            }
            let (place, node) = member.place.as_ref()?;
            let blank = member.state == NodeState::Missing;
            let lock = nodes.places[*place].lock.try_lock(&**node, blank);
            has_met_holder.fetch_or(lock.as_ref().is_err_and(is_busy), Relaxed);
            Some(lock)
        });
        let is_kept = |lock: &Option<_>| matches!(lock, Some(Err(error)) if is_busy(error));
        if let Some(index) = locks.iter().position(is_kept) {
            nodes.workers.ask(locks, drop);
            let location = members[index].status().location;
            return Err(Error::Locked { location });
        }
        for (member, lock) in members.iter().zip(locks) {
            match lock.transpose() {
                Ok(lock) => member.permit().lock = lock,
                Err(error) => member.fail_write(error),
            }
        }
        Ok(())
    }

    /// Gives each writable node one of `claims`. Returns whether the lock may now be let go.
    pub fn claim(&self, claims: &mut Claims, unclaimed: Unclaimed) -> bool {
        let mut needs_lock = false;
        for (member, error) in claims.add(self.writable()) {
            let is_fault = error.kind() != ErrorKind::Unsupported;
            if is_lost_link(&error) || (is_fault && unclaimed == Unclaimed::LeaveOut) {
                member.fail_write(error);
            } else {
                tracing::debug!(node = %member.id, %error, "the lock is kept, for lack of a claim");
                needs_lock = true;
            }
        }
        for member in &self.members {
            let locked_place = member.place_index().filter(|_| member.is_locked());
            member.permit().claim = locked_place.and_then(|place| claims.held.get(&place).cloned());
        }
        !needs_lock
    }

    /// Giving back a remote lock takes a round trip, so all go at once.
    pub fn unlock(&self) {
        let locks = Vec::from_iter(self.members.iter().filter_map(|m| m.permit().lock.take()));
        self.nodes.workers.ask(locks, drop);
    }

    /// Whether some process is committing now, as far as the nodes can tell.
    pub fn is_locked_by_anyone(&self) -> bool {
        let is_locked = |member: &Member| {
            member.place.as_ref().is_some_and(|(place, node)| {
                self.nodes.places[*place].lock.is_held() || node.is_locked().unwrap_or(false)
            })
        };
        let answers = self.nodes.workers.ask(self.readable(), is_locked);
        answers.contains(&true)
    }

    /// Those of `names` that some process has claimed. Nodes are asked until all are found.
    pub fn claimed(&self, names: &[String]) -> Vec<String> {
        let mut members = Vec::from_iter(self.readable());
        members.sort_by_key(|member| member.distance());
        let mut found: Vec<String> = Vec::new();
        for node in members.iter().filter_map(|member| member.readable()) {
            if found.len() == names.len() {
                break;
            }
            for claim in node.claims().unwrap_or_default() {
                if names.contains(&claim) && !found.contains(&claim) {
                    found.push(claim);
                }
            }
        }
        found
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.unlock();
    }
}
