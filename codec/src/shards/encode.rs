//! From content to shards.

use super::cut::Cut;
use super::header::{Content, Header};
use super::shard::shard_bytes;
use crate::codec::Codec;
use crate::crc::{Shift, crc64, extended};
use crate::error::CodeError;
use crate::transform::Packets;
use crate::wire::Form;

impl Codec {
    /// The size of each shard of content with `length` bytes. It is `usize::MAX` if none could be so large.
    pub fn shard_bytes(&self, length: usize) -> usize {
        let layout = self.code().layout();
        shard_bytes(Cut::new(layout, length))
    }

    /// Encodes `content` into a shard for each node, in order, each of [`shard_bytes`](Self::shard_bytes).
    /// A [`Shard`](crate::Shard) says its layout, its node and the content's length, and has checksums.
    ///
    /// ```
    /// use lrrc_code::{Code, Codec, ShardSet};
    ///
    /// let codec = Codec::new(Code::new("msr:4+2".parse()?));
    /// let mut shards = vec![vec![0; codec.shard_bytes(5)]; 6];
    /// codec.encode_shards(b"hello", &mut shards)?;
    ///
    /// let mut set = ShardSet::new(&codec, &shards[2..])?;
    /// let mut content = vec![0; set.length()];
    /// set.decode(&mut content)?;
    /// assert_eq!(content, b"hello");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn encode_shards(
        &self,
        content: &[u8],
        shards: &mut [impl AsMut<[u8]>],
    ) -> Result<(), CodeError> {
        let layout = self.code().layout();
        CodeError::check_size("shards", layout.n(), shards.len())?;
        let shard_bytes = self.shard_bytes(content.len());
        let mut headers = Vec::with_capacity(shards.len());
        let mut bodies = Vec::with_capacity(shards.len());
        for shard in shards.iter_mut().map(AsMut::as_mut) {
            CodeError::check_size("bytes in every shard", shard_bytes, shard.len())?;
            let (header, body) = shard.split_at_mut(Header::size(layout, Form::Shard));
            headers.push(header);
            bodies.push(body);
        }
        let cut = Cut::new(layout, content.len());
        let checksums = self.encode_bodies(cut, content, &mut bodies)?;
        for (node, room) in layout.nodes().zip(headers) {
            let header = Header {
                content: Content {
                    cut,
                    checksum: checksums.content,
                },
                node,
                matrix: layout.redraws().then(|| self.code().matrix(node).clone()),
                plan: None,
                body_checksum: checksums.bodies[node.index()],
            };
            header.write(room);
        }
        Ok(())
    }

    /// Encodes one stripe at a time, and takes its checksums while it is in cache.
    fn encode_bodies(
        &self,
        cut: Cut,
        content: &[u8],
        bodies: &mut [&mut [u8]],
    ) -> Result<Checksums, CodeError> {
        let mut checksums = Checksums {
            content: 0,
            bodies: vec![0; bodies.len()],
        };
        let size = cut.packet_bytes;
        let past_packet = Shift::by(size);
        for (stripe, bytes) in content.chunks(cut.stripe_bytes()).enumerate() {
            let (whole, rest) = bytes.split_at(bytes.len() - bytes.len() % size);
            let mut padded = Vec::new();
            if bytes.len() < cut.stripe_bytes() {
                padded.extend_from_slice(rest);
                padded.resize(cut.stripe_bytes() - whole.len(), 0);
            }
            let inputs = Packets::from_iter(whole.chunks(size).chain(padded.chunks(size)));
            let mut outputs = Packets::new();
            for body in bodies.iter_mut() {
                let row = &mut body[stripe * cut.row_bytes()..][..cut.row_bytes()];
                outputs.extend(row.chunks_mut(size));
            }
            self.encoder.apply(&inputs, &mut outputs)?;

            // Most packets of the content are stored as they are, and need no second CRC.
            let mut input_crcs = Packets::from_elem(None, inputs.len());
            for (index, output) in outputs.iter().enumerate() {
                let crc = crc64(output);
                let body = &mut checksums.bodies[index / cut.layout.node_packets()];
                *body = past_packet.apply(*body) ^ crc;
                if let Some(input) = self.encoder.copy_of(index) {
                    input_crcs[input] = Some(crc);
                }
            }
            for (packet, crc) in whole.chunks(size).zip(input_crcs) {
                let crc = crc.unwrap_or_else(|| crc64(packet));
                checksums.content = past_packet.apply(checksums.content) ^ crc;
            }
            checksums.content = extended(checksums.content, rest);
        }
        Ok(checksums)
    }
}

struct Checksums {
    content: u64,
    bodies: Vec<u64>,
}
