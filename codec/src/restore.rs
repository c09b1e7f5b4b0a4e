//! The repairs that give a node back its present matrix.

use super::error::CodeError;
use super::field::{dot, normalize};
use super::layout::Kind;
use super::matrix::CodingMatrix;
use super::msr::ArrayCode;
use super::node_id::NodeId;
use super::plan::{Fallback, Found, RepairPlan};
use super::recipe::{Contribution, Recipe};
use super::solution::Solution;
use super::span::NullSpace;
use super::state::Code;

impl Code {
    /// Plans the cheapest way back to the present matrix of `node`, so the rebuilt packets equal
    /// the lost ones. `available` is as for [`plan_repair`](Self::plan_repair).
    ///
    /// `exact` takes d helpers, first those that need read only one packet. `msr` takes some
    /// stored packets of every other node. `mbr` and `regen` replay the node's last repair if its
    /// helpers are available and unchanged. Failing that, all decode. `rs` takes k helpers.
    pub fn plan_restore(
        &self,
        node: NodeId,
        available: &[NodeId],
    ) -> Result<RepairPlan, CodeError> {
        let available = self.others(node, available)?;
        let decode = |fallback| {
            let recipe = self.by_decoding(node, &available)?;
            Some(Found { recipe, fallback })
        };
        let found = match self.layout().kind() {
            Kind::Exact => self
                .regenerate(node, &available)
                .or_else(|| decode(Some(Fallback::Decode))),
            Kind::Mbr | Kind::Regen => self
                .replay(node, &available)
                .or_else(|| decode(Some(Fallback::Decode))),
            Kind::ReedSolomon => decode(None),
            Kind::Msr => self.through_checks(node, &available),
        };
        self.plan(node, available, found)
    }

    /// `available` without `node` and without repeats.
    pub(crate) fn others(
        &self,
        node: NodeId,
        available: &[NodeId],
    ) -> Result<Vec<NodeId>, CodeError> {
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

    /// The plan for the repair that was `found`, or the error for having found none.
    pub(crate) fn plan(
        &self,
        node: NodeId,
        available: Vec<NodeId>,
        found: Option<Found>,
    ) -> Result<RepairPlan, CodeError> {
        let Found { recipe, fallback } = found.ok_or(CodeError::TooFewNodes { node, available })?;
        let matrix = self.result_of(&recipe);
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
    pub(crate) fn helpers(&self, node: NodeId, available: &[NodeId]) -> Vec<NodeId> {
        let scheme = self.layout().scheme();
        available
            .iter()
            .copied()
            .filter(|helper| scheme.may_help(helper.index(), node.index()))
            .collect()
    }

    /// The node's last repair, if it still gives the node's matrix. Working it out, unlike
    /// comparing repair counters, cannot be misled by states that diverged.
    pub(crate) fn replay(&self, node: NodeId, available: &[NodeId]) -> Option<Found> {
        let recipe = self.recipe(node);
        let is_available = |send: &Contribution| available.contains(&send.node);
        let usable = !recipe.sends.is_empty()
            && recipe.sends.iter().all(is_available)
            && self.result_of(recipe) == *self.matrix(node);
        let fallback = (recipe.sends.len() > self.layout().d()).then_some(Fallback::ExtraPacket);
        usable.then(|| Found {
            recipe: recipe.clone(),
            fallback,
        })
    }

    /// Exact repair: each of d helpers sends the one direction that it shares with the lost node.
    fn regenerate(&self, node: NodeId, available: &[NodeId]) -> Option<Found> {
        let mut outside = NullSpace::whole(self.layout().file_packets());
        for column in self.matrix(node).columns() {
            outside.restrict(column);
        }
        let offer = |helper| {
            let coefficients = shared_direction(self.matrix(helper), &outside)?;
            Some(Contribution::new(helper, coefficients))
        };
        let mut offers: Vec<_> = self
            .helpers(node, available)
            .into_iter()
            .filter_map(offer)
            .collect();
        let packets_read = |offer: &Contribution| {
            let factors = offer.coefficients.iter();
            factors.filter(|&&factor| factor != 0).count()
        };
        offers.sort_by_key(packets_read);
        offers.truncate(self.layout().d());
        offers.sort_by_key(|offer| offer.node);
        Some(Found {
            recipe: self.combining(node, &offers)?,
            fallback: None,
        })
    }

    /// The repair of `msr`: stored packets of all other nodes, or else all those of the first k.
    fn through_checks(&self, node: NodeId, available: &[NodeId]) -> Option<Found> {
        let layout = self.layout();
        let code = ArrayCode::of(self.layout());
        let packets = layout.node_packets();
        let (sent, fallback): (Vec<_>, _) = if available.len() == layout.d() {
            let sent = layout.classes().sent_for(node.index());
            (sent.collect(), None)
        } else {
            let helpers = available.get(..layout.k())?.iter();
            let sent = helpers.flat_map(|&helper| code.packets_of(helper));
            (sent.collect(), Some(Fallback::Decode))
        };
        let solution = code.rebuild(node, &Vec::from_iter(sent.iter().copied().map(Some)))?;
        let send = |&input: &usize| {
            let helper = NodeId::from_index((sent[input] / packets) as u8);
            Contribution::stored(layout, helper, sent[input] % packets)
        };
        let recipe = Recipe {
            sends: solution.inputs().iter().map(send).collect(),
            newcomer_factors: solution.factors().to_vec(),
        };
        Some(Found { recipe, fallback })
    }

    /// A recipe for the node's present matrix from stored packets, sent as they are.
    pub(crate) fn by_decoding(&self, node: NodeId, available: &[NodeId]) -> Option<Recipe> {
        self.combining(node, &self.stored_packets(available))
    }

    pub(crate) fn stored_packets(&self, nodes: &[NodeId]) -> Vec<Contribution> {
        let layout = self.layout();
        let of = |&node| {
            (0..layout.node_packets()).map(move |column| Contribution::stored(layout, node, column))
        };
        nodes.iter().flat_map(of).collect()
    }

    /// A recipe for the node's present matrix from as few of `offers` as it takes.
    fn combining(&self, node: NodeId, offers: &[Contribution]) -> Option<Recipe> {
        let vectors: Vec<_> = offers
            .iter()
            .map(|offer| self.matrix(offer.node).times(&offer.coefficients))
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
            newcomer_factors: solution.factors().to_vec(),
        })
    }
}

/// Coefficients b for which the helper's Q·b lies in the span whose null space is `outside`.
fn shared_direction(helper: &CodingMatrix, outside: &NullSpace) -> Option<Vec<u8>> {
    let mut directions = NullSpace::whole(helper.columns().len());
    for row in outside.rows() {
        let products = helper.columns().map(|column| dot(row, column));
        directions.restrict(&Vec::from_iter(products));
    }
    let mut coefficients = directions.rows().next()?.to_vec();
    normalize(&mut coefficients)?;
    Some(coefficients)
}
