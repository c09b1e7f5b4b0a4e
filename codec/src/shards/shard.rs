//! One shard, as programs see it.

use super::cut::Cut;
use super::header::Header;
use crate::crc::crc64;
use crate::error::CodeError;
use crate::layout::Layout;
use crate::node_id::NodeId;
use crate::wire::Form;

/// One node's share of some content, as [`Codec::encode_shards`](crate::Codec::encode_shards) wrote it.
#[derive(Clone, Debug)]
pub struct Shard<'a> {
    pub(super) header: Header,
    pub(super) body: &'a [u8],
}

impl<'a> Shard<'a> {
    /// Reads and checks the header, and the length of the body. [`verify`](Self::verify) checks the
    /// body's bytes.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, CodeError> {
        let (header, body) = Header::read(Form::Shard, bytes)?;
        header.check_length(Form::Shard, body, header.content.cut.layout.node_packets())?;
        Ok(Self { header, body })
    }

    /// Checks every byte against the shard's checksum.
    pub fn verify(&self) -> Result<(), CodeError> {
        self.header.check_checksum(Form::Shard, crc64(self.body))
    }

    /// The layout that it was encoded with.
    pub fn layout(&self) -> Layout {
        self.header.content.cut.layout
    }

    /// The node that it is for.
    pub fn node(&self) -> NodeId {
        self.header.node
    }

    /// The length of the whole content.
    pub fn length(&self) -> u64 {
        self.header.content.cut.length
    }

    /// CRC-64/NVME of the whole content.
    pub fn checksum(&self) -> u64 {
        self.header.content.checksum
    }
}

/// The size of a shard of content with this `cut`, or `usize::MAX` if that overflows.
pub(super) fn shard_bytes(cut: Cut) -> usize {
    let body = cut.body_bytes(cut.layout.node_packets());
    body.saturating_add(Header::size(cut.layout, Form::Shard))
}
