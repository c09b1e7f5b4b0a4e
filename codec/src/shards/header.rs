//! The header of a shard, or of a piece that a helper sends.

use super::cut::Cut;
use crate::error::CodeError;
use crate::layout::Layout;
use crate::matrix::CodingMatrix;
use crate::node_id::NodeId;
use crate::wire::{Form, Reader, seal, write_layout};

const MAGIC: &[u8; 4] = b"lrrc";
/// The magic, and the length of the sealed fields that follow it.
const LEAD_BYTES: usize = MAGIC.len() + 2;
/// The sealed fields of every header: its form, layout, node and cut, and the checksums of the
/// content, the body and the header itself.
const FIELD_BYTES: usize = 1 + 9 + 1 + (8 + 4) + 2 * 8 + 8;
/// The size of a header is a multiple of this, so that a body is aligned as its buffer is.
const ALIGNMENT: usize = 64;

/// What all shards of one content have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Content {
    pub cut: Cut,
    pub checksum: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Header {
    pub content: Content,
    pub node: NodeId,
    /// The node's matrix, where the layout's can change.
    pub matrix: Option<CodingMatrix>,
    /// For a piece, the checksum of the plan that it was made for.
    pub plan: Option<u64>,
    pub body_checksum: u64,
}

impl Header {
    pub fn size(layout: Layout, form: Form) -> usize {
        let mut size = LEAD_BYTES + FIELD_BYTES;
        if layout.redraws() {
            size += layout.node_packets() * layout.file_packets();
        }
        if form == Form::Piece {
            size += size_of::<u64>();
        }
        size.next_multiple_of(ALIGNMENT)
    }

    /// Fills `room`, which has the header's [size](Self::size).
    pub fn write(&self, room: &mut [u8]) {
        let Content { cut, checksum } = self.content;
        let form = if self.plan.is_some() {
            Form::Piece
        } else {
            Form::Shard
        };
        let sealed_bytes = room.len() - LEAD_BYTES;
        let mut fields = Vec::with_capacity(sealed_bytes);
        fields.push(form as u8);
        write_layout(&mut fields, cut.layout);
        fields.push(self.node.index() as u8);
        fields.extend(cut.length.to_le_bytes());
        fields.extend((cut.packet_bytes as u32).to_le_bytes());
        fields.extend(checksum.to_le_bytes());
        fields.extend(self.body_checksum.to_le_bytes());
        if let Some(plan) = self.plan {
            fields.extend(plan.to_le_bytes());
        }
        if let Some(matrix) = &self.matrix {
            fields.extend(matrix.as_bytes());
        }
        fields.resize(sealed_bytes - size_of::<u64>(), 0);
        let (lead, rest) = room.split_at_mut(LEAD_BYTES);
        lead[..MAGIC.len()].copy_from_slice(MAGIC);
        lead[MAGIC.len()..].copy_from_slice(&(sealed_bytes as u16).to_le_bytes());
        rest.copy_from_slice(&seal(fields));
    }

    /// Returns the header and the body after it.
    pub fn read(form: Form, bytes: &[u8]) -> Result<(Self, &[u8]), CodeError> {
        let cut_short = || form.error(format!("it is cut short at {} bytes", bytes.len()));
        let (lead, rest) = bytes
            .split_first_chunk::<LEAD_BYTES>()
            .ok_or_else(cut_short)?;
        let [magic @ .., low, high] = lead;
        if magic != MAGIC {
            return Err(form.error("it does not begin with `lrrc`"));
        }
        let sealed_bytes = usize::from(u16::from_le_bytes([*low, *high]));
        let (sealed, body) = rest.split_at_checked(sealed_bytes).ok_or_else(cut_short)?;
        let mut reader = match (form, sealed.first().copied()) {
            (Form::Shard, Some(tag)) if tag == Form::Piece as u8 => {
                return Err(form.error("it is a piece of a repair"));
            }
            (Form::Piece, Some(tag)) if tag == Form::Shard as u8 => {
                return Err(form.error("it is a shard, of which a helper makes the piece"));
            }
            _ => Reader::new(form, sealed)?,
        };
        let layout = reader.layout()?;
        if LEAD_BYTES + sealed_bytes != Self::size(layout, form) {
            return Err(form.error("its header has the wrong size"));
        }
        let node = reader.node(layout)?;
        let length = reader.u64()?;
        let packet_bytes = u32::from_le_bytes(reader.array()?) as usize;
        if !(1..=Cut::LONGEST_PACKET).contains(&packet_bytes) {
            return Err(form.error(format!("no packet has {packet_bytes} bytes")));
        }
        let cut = Cut {
            layout,
            length,
            packet_bytes,
        };
        let checksum = reader.u64()?;
        let body_checksum = reader.u64()?;
        let plan = if form == Form::Piece {
            Some(reader.u64()?)
        } else {
            None
        };
        let matrix = if layout.redraws() {
            Some(reader.matrix(layout)?)
        } else {
            None
        };
        let header = Self {
            content: Content { cut, checksum },
            node,
            matrix,
            plan,
            body_checksum,
        };
        Ok((header, body))
    }

    /// Checks that `body` has so many `packets` of each stripe.
    pub fn check_length(&self, form: Form, body: &[u8], packets: usize) -> Result<(), CodeError> {
        let expected = self.content.cut.body_bytes(packets);
        if body.len() == expected {
            return Ok(());
        }
        let found = body.len();
        Err(form.error(format!(
            "{found} bytes follow its header, and {expected} should"
        )))
    }

    pub fn check_checksum(&self, form: Form, found: u64) -> Result<(), CodeError> {
        if found == self.body_checksum {
            return Ok(());
        }
        let node = self.node;
        Err(form.error(format!("it is of node {node} and fails its checksum")))
    }
}
