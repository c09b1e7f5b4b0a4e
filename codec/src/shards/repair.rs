//! The cheap repair of a shard: a helper's step, and the newcomer's.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use lrrc_kernels::Kernel;

use super::header::{Content, Header};
use super::shard::{Shard, shard_bytes};
use crate::crc::{crc64, extended};
use crate::error::{CodeError, name_nodes};
use crate::node_id::NodeId;
use crate::plan::RepairPlan;
use crate::recipe::Contribution;
use crate::state::Code;
use crate::transform::{Packets, Transform};
use crate::wire::{Form, checksum};

/// A [`RepairPlan`] made ready for shards. It serves any number of contents, from any thread.
///
/// Each helper makes a *piece* of its shard and sends that. The newcomer makes the lost shard of
/// the pieces. Both need only the plan, and check all that they are given.
///
/// ```
/// use lrrc_code::{Code, Codec, Layout, ShardRepair};
///
/// let layout = Layout::default();
/// let codec = Codec::new(Code::new(layout));
/// let mut shards = vec![vec![0; codec.shard_bytes(5)]; 6];
/// codec.encode_shards(b"hello", &mut shards)?;
///
/// let nodes: Vec<_> = layout.nodes().collect();
/// let repair = ShardRepair::new(codec.code().plan_repair(nodes[3], &nodes)?);
/// let mut pieces = Vec::new();
/// for helper in repair.helpers() {
///     let shard = &shards[helper.index()];
///     let mut piece = vec![0; repair.piece_bytes(shard)?];
///     repair.help(shard, &mut piece)?;
///     pieces.push(piece);
/// }
/// let mut rebuilt = vec![0; repair.shard_bytes(&pieces)?];
/// repair.rebuild(&pieces, &mut rebuilt)?;
/// assert_eq!(rebuilt, shards[3]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct ShardRepair {
    plan: RepairPlan,
    /// The checksum of the plan, which each piece carries.
    id: u64,
    helpers: BTreeMap<NodeId, Helper>,
    /// A machine takes either this step or a helper's, so each is prepared when it is first needed.
    newcomer_step: OnceLock<Transform>,
}

#[derive(Debug, Default)]
struct Helper {
    /// The packets that it sends, as indices into the plan's.
    sends: Vec<usize>,
    step: OnceLock<Transform>,
}

struct Piece<'a> {
    header: Header,
    body: &'a [u8],
}

/// A piece from every helper, all of one content.
struct Pieces<'a> {
    content: Content,
    by_helper: BTreeMap<NodeId, Piece<'a>>,
}

impl ShardRepair {
    /// Prepares `plan`, on the fastest kernel that this CPU has.
    pub fn new(plan: RepairPlan) -> Self {
        let mut helpers = BTreeMap::<NodeId, Helper>::new();
        for (index, send) in plan.sends().iter().enumerate() {
            helpers.entry(send.node()).or_default().sends.push(index);
        }
        Self {
            id: checksum(&plan.to_bytes()),
            plan,
            helpers,
            newcomer_step: OnceLock::new(),
        }
    }

    /// The plan.
    pub fn plan(&self) -> &RepairPlan {
        &self.plan
    }

    /// The nodes that must each send a piece, in ascending order.
    pub fn helpers(&self) -> Vec<NodeId> {
        self.helpers.keys().copied().collect()
    }

    /// The size of the piece that [`help`](Self::help) makes of `shard`.
    pub fn piece_bytes(&self, shard: &[u8]) -> Result<usize, CodeError> {
        let shard = Shard::parse(shard)?;
        let packets = self.helper(&shard.header)?.sends.len();
        let body = shard.header.content.cut.body_bytes(packets);
        Ok(body.saturating_add(Header::size(shard.layout(), Form::Piece)))
    }

    /// The helper's step: checks `shard`, and fills `piece`. After an error, `piece` must not be used.
    pub fn help(&self, shard: &[u8], piece: &mut [u8]) -> Result<(), CodeError> {
        CodeError::check_size("bytes for the piece", self.piece_bytes(shard)?, piece.len())?;
        let Shard { header, body } = Shard::parse(shard)?;
        let helper = self.helper(&header)?;
        let cut = header.content.cut;
        let step = helper.step.get_or_init(|| {
            let sends = helper.sends.iter().map(|&index| &self.plan.sends()[index]);
            let rows = Vec::from_iter(sends.map(Contribution::coefficients));
            Transform::from_rows(Kernel::best(), cut.layout.node_packets(), &rows)
        });
        let (room, sent) = piece.split_at_mut(Header::size(cut.layout, Form::Piece));
        let sent_rows = sent.chunks_mut(helper.sends.len() * cut.packet_bytes);
        let mut stored_crc = 0;
        let mut sent_crc = 0;
        for (row, sent_row) in body.chunks(cut.row_bytes()).zip(sent_rows) {
            stored_crc = extended(stored_crc, row);
            let inputs = Packets::from_iter(row.chunks(cut.packet_bytes));
            step.apply(
                &inputs,
                &mut Packets::from_iter(sent_row.chunks_mut(cut.packet_bytes)),
            )?;
            sent_crc = extended(sent_crc, sent_row);
        }
        header.check_checksum(Form::Shard, stored_crc)?;
        let header = Header {
            plan: Some(self.id),
            body_checksum: sent_crc,
            ..header
        };
        header.write(room);
        Ok(())
    }

    /// The size of the shard that [`rebuild`](Self::rebuild) makes of `pieces`.
    pub fn shard_bytes(&self, pieces: &[impl AsRef<[u8]>]) -> Result<usize, CodeError> {
        Ok(shard_bytes(self.read(pieces)?.content.cut))
    }

    /// The newcomer's step: checks `pieces`, one from each helper in any order, and fills `shard`.
    ///
    /// Under `mbr` and `regen` the shard has a new matrix. [Record](crate::Codec::record) the plan
    /// and keep the state before you rely on it.
    pub fn rebuild(&self, pieces: &[impl AsRef<[u8]>], shard: &mut [u8]) -> Result<(), CodeError> {
        let pieces = self.read(pieces)?;
        let cut = pieces.content.cut;
        CodeError::check_size("bytes for the shard", shard_bytes(cut), shard.len())?;
        self.check_matrices(&pieces)?;
        for Piece { header, body } in pieces.by_helper.values() {
            header.check_checksum(Form::Piece, crc64(body))?;
        }
        let step = self
            .newcomer_step
            .get_or_init(|| self.plan.newcomer_step(Kernel::best()));
        let (room, body) = shard.split_at_mut(Header::size(cut.layout, Form::Shard));
        let mut inputs = Packets::from_elem(&[][..], self.plan.sends().len());
        let mut body_checksum = 0;
        for (stripe, row) in body.chunks_mut(cut.row_bytes()).enumerate() {
            for (helper, piece) in self.helpers.values().zip(pieces.by_helper.values()) {
                let sent = &piece.body[stripe * helper.sends.len() * cut.packet_bytes..];
                for (&index, packet) in helper.sends.iter().zip(sent.chunks(cut.packet_bytes)) {
                    inputs[index] = packet;
                }
            }
            step.apply(
                &inputs,
                &mut Packets::from_iter(row.chunks_mut(cut.packet_bytes)),
            )?;
            body_checksum = extended(body_checksum, row);
        }
        let header = Header {
            content: pieces.content,
            node: self.plan.node(),
            matrix: cut.layout.redraws().then(|| self.plan.matrix().clone()),
            plan: None,
            body_checksum,
        };
        header.write(room);
        Ok(())
    }

    fn helper(&self, header: &Header) -> Result<&Helper, CodeError> {
        CodeError::check_layout(self.plan.layout, header.content.cut.layout)?;
        self.helpers.get(&header.node).ok_or_else(|| {
            let helpers = name_nodes(&self.helpers());
            let node = header.node;
            CodeError::mismatched(format!(
                "node {node} is no helper: this repair takes {helpers}"
            ))
        })
    }

    fn read<'a>(&self, pieces: &'a [impl AsRef<[u8]>]) -> Result<Pieces<'a>, CodeError> {
        let mut content = None;
        let mut by_helper = BTreeMap::new();
        for bytes in pieces {
            let (header, body) = Header::read(Form::Piece, bytes.as_ref())?;
            let node = header.node;
            if header.plan != Some(self.id) {
                let reason = format!("the piece of node {node} was made for another plan");
                return Err(CodeError::mismatched(reason));
            }
            header.check_length(Form::Piece, body, self.helper(&header)?.sends.len())?;
            if *content.get_or_insert(header.content) != header.content {
                let reason =
                    format!("the piece of node {node} is of another content than the first");
                return Err(CodeError::mismatched(reason));
            }
            by_helper.insert(node, Piece { header, body });
        }
        match content {
            Some(content) if by_helper.len() == self.helpers.len() => {
                Ok(Pieces { content, by_helper })
            }
            _ => Err(CodeError::TooFewNodes {
                node: self.plan.node(),
                available: by_helper.into_keys().collect(),
            }),
        }
    }

    /// Checks that the helpers' matrices give the one that the plan promises. No checksum shows that.
    fn check_matrices(&self, pieces: &Pieces<'_>) -> Result<(), CodeError> {
        let RepairPlan { layout, node, .. } = self.plan;
        let first = Code::new(layout);
        let matrix_of = |helper| {
            let own = pieces.by_helper[&helper].header.matrix.as_ref();
            own.unwrap_or_else(|| first.matrix(helper))
        };
        let promised = if layout.redraws() {
            self.plan.matrix()
        } else {
            first.matrix(node)
        };
        if self.plan.recipe.result(layout, matrix_of) == *promised {
            return Ok(());
        }
        Err(CodeError::mismatched(format!(
            "the helpers' shards have other matrices than the plan for node {node} expects: \
             record every repair, and carry it out on every content"
        )))
    }
}
