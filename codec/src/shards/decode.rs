//! From shards to content.

use super::header::Content;
use super::shard::Shard;
use crate::codec::{Codec, Packet};
use crate::crc::extended;
use crate::decoder::Decoder;
use crate::error::CodeError;
use crate::transform::Packets;

/// Shards of one content that are enough to decode it. [`Codec::encode_shards`] has an example.
///
/// A shard that is damaged, or is no shard, counts as lost. Decoding needs no code state, since
/// under `mbr` and `regen` each shard has its own matrix.
#[derive(Debug)]
pub struct ShardSet<'a> {
    codec: &'a Codec,
    content: Content,
    length: usize,
    usable: Vec<Given<'a>>,
    /// In the form that [`CodeError::TooFewShards`] reports.
    damaged: Vec<(usize, String)>,
    decoder: Decoder,
}

/// A shard, with its position among those that the caller gave.
#[derive(Clone, Debug)]
struct Given<'a> {
    position: usize,
    shard: Shard<'a>,
}

impl<'a> ShardSet<'a> {
    /// Reads the headers of `shards`, which may be in any order.
    ///
    /// # Errors
    ///
    /// [`CodeError::TooFewShards`], or [`CodeError::Mismatched`] if they are of several contents.
    /// [`CodeError::LayoutMismatch`] if they have another layout than `codec`.
    pub fn new(codec: &'a Codec, shards: &'a [impl AsRef<[u8]>]) -> Result<Self, CodeError> {
        let mut usable: Vec<Given<'a>> = Vec::with_capacity(shards.len());
        let mut damaged = Vec::new();
        for (position, bytes) in shards.iter().enumerate() {
            match Shard::parse(bytes.as_ref()) {
                Ok(shard) => usable.push(Given { position, shard }),
                Err(error) => damaged.push((position, error.to_string())),
            }
        }
        for given in &usable {
            CodeError::check_layout(codec.code().layout(), given.shard.layout())?;
            let first = &usable[0];
            if given.shard.header.content != first.shard.header.content {
                return Err(CodeError::mismatched(format!(
                    "the shards at index {} and {} are of different contents",
                    first.position, given.position
                )));
            }
        }
        // In one order, the same shards always find their decoder in the codec's cache.
        usable.sort_by_key(|given| given.shard.node());
        let decoder = decoder_for(codec, &usable, &damaged)?;
        let content = usable[0].shard.header.content;
        let length = usize::try_from(content.cut.length)
            .map_err(|_| CodeError::mismatched("the content is too long for this machine"))?;
        Ok(Self {
            codec,
            content,
            length,
            usable,
            damaged,
            decoder,
        })
    }

    /// The length of the content. It is never more than that of all the shards.
    pub fn length(&self) -> usize {
        self.length
    }

    /// Fills `content`, which must have the content's [length](Self::length), and checks all of it
    /// against its checksum. After an error, nothing in it may be used.
    pub fn decode(&mut self, content: &mut [u8]) -> Result<(), CodeError> {
        CodeError::check_size("bytes for the content", self.length, content.len())?;
        // The content's checksum covers every byte that went into it, so the shards' own checksums
        // are needed only if it fails.
        if self.decode_unchecked(content)? == self.content.checksum {
            return Ok(());
        }
        self.leave_out_damaged()?;
        if self.decode_unchecked(content)? == self.content.checksum {
            return Ok(());
        }
        Err(CodeError::mismatched(
            "each shard is sound, but together they do not give the content that was encoded",
        ))
    }

    /// Checks each usable shard. If too few are sound, it fails and changes nothing.
    fn leave_out_damaged(&mut self) -> Result<(), CodeError> {
        let mut sound = Vec::new();
        let mut damaged = self.damaged.clone();
        for given in &self.usable {
            match given.shard.verify() {
                Ok(()) => sound.push(given.clone()),
                Err(error) => damaged.push((given.position, error.to_string())),
            }
        }
        self.decoder = decoder_for(self.codec, &sound, &damaged)?;
        self.usable = sound;
        self.damaged = damaged;
        Ok(())
    }

    /// Fills `content` from the usable shards, and returns its CRC.
    fn decode_unchecked(&self, content: &mut [u8]) -> Result<u64, CodeError> {
        let cut = self.content.cut;
        let size = cut.packet_bytes;
        let mut crc = 0;
        for (stripe, bytes) in content.chunks_mut(cut.stripe_bytes()).enumerate() {
            let mut inputs = Packets::new();
            for given in &self.usable {
                let row = &given.shard.body[stripe * cut.row_bytes()..][..cut.row_bytes()];
                inputs.extend(row.chunks(size));
            }
            let (whole, rest) = bytes.split_at_mut(bytes.len() - bytes.len() % size);
            let mut padded = vec![0; cut.stripe_bytes() - whole.len()];
            let mut outputs =
                Packets::from_iter(whole.chunks_mut(size).chain(padded.chunks_mut(size)));
            self.decoder.decode(&inputs, &mut outputs)?;
            drop(outputs);
            rest.copy_from_slice(&padded[..rest.len()]);
            crc = extended(crc, bytes);
        }
        Ok(crc)
    }
}

fn decoder_for(
    codec: &Codec,
    usable: &[Given<'_>],
    damaged: &[(usize, String)],
) -> Result<Decoder, CodeError> {
    let layout = codec.code().layout();
    let mut packets = Vec::with_capacity(usable.len() * layout.node_packets());
    for Given { shard, .. } in usable {
        let own = shard.header.matrix.as_ref();
        let matrix = own.unwrap_or_else(|| codec.code().matrix(shard.node()));
        for column in 0..layout.node_packets() {
            packets.push(Packet::new(matrix, column, &[])?);
        }
    }
    codec.decoder(&packets).map_err(|error| match error {
        CodeError::TooFewPackets { .. } => {
            let mut sound = Vec::from_iter(usable.iter().map(|given| given.shard.node()));
            sound.dedup();
            CodeError::TooFewShards {
                sound,
                damaged: damaged.to_vec(),
                needed: layout.k(),
            }
        }
        other => other,
    })
}
