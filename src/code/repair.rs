//! Choosing how to rebuild a node, and the repairs that give it back its present matrix.

use super::checks::{self, NodeSet};
use super::field::{dot, normalize, unit};
use super::layout::Kind;
use super::plan::Recipe;
use super::search;
use super::span::Gap;
use super::{Code, CodeError, CodingMatrix, Contribution, Fallback, NodeId, RepairPlan, Solution};

/// A recipe, and the fallback it took to find it.
pub(super) type Found = (Recipe, Option<Fallback>);

impl Code {
    /// Plans the repair of a node that has lost everything. `available` lists the nodes that can
    /// send packets, the preferred first; `lost` itself and repeats in it are ignored.
    ///
    /// For `exact` and `rs` this is [`plan_restore`](Self::plan_restore). For `mbr` it draws a new
    /// matrix that passes the layout's [`Check`](super::Check), with each [`Fallback`] in turn if
    /// it must. The same state and arguments give the same plan. A node that is not
    /// [weak](Self::weak_nodes) keeps its matrix when that costs no more:
    ///
    /// - its last repair took d packets and can be replayed, as when that was interrupted;
    /// - fewer than d possible helpers are available, so it takes a decode either way.
    pub fn plan_repair(&self, lost: NodeId, available: &[NodeId]) -> Result<RepairPlan, CodeError> {
        if self.layout().kind() != Kind::Mbr {
            return self.plan_restore(lost, available);
        }
        let available = self.others(lost, available)?;
        let weak: NodeSet = checks::weak_nodes(self);
        if weak & checks::only(lost) == 0
            && let Some(found @ (_, None)) = self.replay(lost, &available)
        {
            return self.plan(lost, available, Some(found));
        }
        let found = search::draw(self, lost, &available, weak);
        self.plan(lost, available, found)
    }

    /// Plans the cheapest way back to the present matrix of `node`, so the rebuilt packets equal
    /// the lost ones. `available` is as for [`plan_repair`](Self::plan_repair).
    ///
    /// `exact` takes d helpers, first those that need read only one packet. `mbr` replays the
    /// node's last repair if its helpers are available and unchanged. Failing that, both decode.
    /// `rs` takes k helpers.
    pub fn plan_restore(
        &self,
        node: NodeId,
        available: &[NodeId],
    ) -> Result<RepairPlan, CodeError> {
        let available = self.others(node, available)?;
        let decode = |fallback| Some((self.by_decoding(node, &available)?, fallback));
        let found = match self.layout().kind() {
            Kind::Exact => self
                .regenerate(node, &available)
                .or_else(|| decode(Some(Fallback::Decode))),
            Kind::Mbr => self
                .replay(node, &available)
                .or_else(|| decode(Some(Fallback::Decode))),
            Kind::ReedSolomon => decode(None),
        };
        self.plan(node, available, found)
    }

    /// `available` without `node` and without repeats.
    fn others(&self, node: NodeId, available: &[NodeId]) -> Result<Vec<NodeId>, CodeError> {
        self.layout().check_node(node)?;
        let mut others = Vec::new();
        for &other in available {
            self.layout().check_node(other)?;
            if other != node && !others.contains(&other) {
                others.push(other);
            }
        }
        Ok(others)
    }

    fn plan(
        &self,
        node: NodeId,
        available: Vec<NodeId>,
        found: Option<Found>,
    ) -> Result<RepairPlan, CodeError> {
        let (recipe, fallback) = found.ok_or(CodeError::TooFewNodes { node, available })?;
        let matrix = recipe.result(self);
        Ok(RepairPlan {
            layout: self.layout(),
            state: self.fingerprint(),
            node,
            matrix,
            recipe,
            fallback,
        })
    }

    /// The possible helpers of `node` among `available`, in that order.
    pub(super) fn helpers(&self, node: NodeId, available: &[NodeId]) -> Vec<NodeId> {
        let scheme = self.layout().scheme();
        available
            .iter()
            .copied()
            .filter(|helper| scheme.may_help(helper.index(), node.index()))
            .collect()
    }

    /// The node's last repair, if it still gives the node's matrix. Working it out, unlike
    /// comparing repair counters, cannot be misled by states that diverged.
    fn replay(&self, node: NodeId, available: &[NodeId]) -> Option<Found> {
        let recipe = self.recipe(node);
        let usable = !recipe.sends.is_empty()
            && recipe
                .sends
                .iter()
                .all(|send| available.contains(&send.node))
            && recipe.result(self) == *self.matrix(node);
        let fallback = (recipe.sends.len() > self.layout().d()).then_some(Fallback::ExtraPacket);
        usable.then(|| (recipe.clone(), fallback))
    }

    /// Exact repair: each of d helpers sends the one direction that it shares with the lost node.
    fn regenerate(&self, node: NodeId, available: &[NodeId]) -> Option<Found> {
        let mut outside = Gap::whole(self.layout().file_packets());
        for column in self.matrix(node).columns() {
            outside.narrow(column);
        }
        let offer = |node| {
            Some(Contribution {
                node,
                b: shared_direction(self.matrix(node), &outside)?,
            })
        };
        let mut offers: Vec<_> = self
            .helpers(node, available)
            .into_iter()
            .filter_map(offer)
            .collect();
        offers.sort_by_key(|offer| offer.b.iter().filter(|&&factor| factor != 0).count());
        offers.truncate(self.layout().d());
        offers.sort_by_key(|offer| offer.node);
        Some((self.combining(node, &offers)?, None))
    }

    /// The node's present matrix from stored packets, sent as they are.
    pub(super) fn by_decoding(&self, node: NodeId, available: &[NodeId]) -> Option<Recipe> {
        self.combining(node, &self.stored_packets(available))
    }

    pub(super) fn stored_packets(&self, nodes: &[NodeId]) -> Vec<Contribution> {
        let packets = self.layout().node_packets();
        let of = |&node| {
            (0..packets).map(move |column| Contribution {
                node,
                b: unit(packets, column),
            })
        };
        nodes.iter().flat_map(of).collect()
    }

    /// The node's present matrix from as few of `offers` as it takes.
    fn combining(&self, node: NodeId, offers: &[Contribution]) -> Option<Recipe> {
        let vectors: Vec<_> = offers
            .iter()
            .map(|offer| self.matrix(offer.node).times(&offer.b))
            .collect();
        let vectors: Vec<_> = vectors.iter().map(Vec::as_slice).collect();
        let wanted: Vec<_> = self.matrix(node).columns().collect();
        let solution = Solution::find(&vectors, &wanted).ok()?;
        let sends = solution
            .inputs()
            .iter()
            .map(|&index| offers[index].clone())
            .collect();
        Some(Recipe {
            sends,
            z: solution.into_factors(),
        })
    }
}

/// A vector b for which Q·b lies in the span that leaves the gap `outside`.
fn shared_direction(helper: &CodingMatrix, outside: &Gap) -> Option<Vec<u8>> {
    let mut directions = Gap::whole(helper.columns().len());
    for row in outside.rows() {
        directions.narrow(
            &helper
                .columns()
                .map(|column| dot(row, column))
                .collect::<Vec<_>>(),
        );
    }
    let mut b = directions.rows().next()?.to_vec();
    normalize(&mut b)?;
    Some(b)
}
