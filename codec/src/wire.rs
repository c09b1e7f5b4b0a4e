//! The pieces that the binary forms of code states, plans, solutions and shards share.

use super::error::CodeError;
use super::layout::{Kind, Layout};
use super::matrix::CodingMatrix;
use super::node_id::NodeId;
use super::parse;

/// Which form some bytes are. It is their first byte, and a changed form takes a new number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Code = 1,
    Plan = 2,
    Solution = 3,
    Shard = 4,
    Piece = 5,
}

impl Form {
    pub(crate) fn error(self, reason: impl Into<String>) -> CodeError {
        let what = match self {
            Self::Code => "code state",
            Self::Plan => "repair plan",
            Self::Solution => "solution",
            Self::Shard => "shard",
            Self::Piece => "repair piece",
        };
        let reason = reason.into();
        CodeError::Malformed { what, reason }
    }
}

/// The byte that stands for each kind of layout.
const KINDS: [(u8, Kind); 5] = [
    (1, Kind::Exact),
    (2, Kind::Mbr),
    (3, Kind::ReedSolomon),
    (4, Kind::Msr),
    (5, Kind::Regen),
];

pub(crate) fn write_layout(bytes: &mut Vec<u8>, layout: Layout) {
    let entry = KINDS.iter().find(|(_, kind)| *kind == layout.kind());
    bytes.extend(entry.map(|(tag, _)| tag));
    for number in layout.numbers() {
        bytes.extend((number as u16).to_le_bytes());
    }
}

/// 64-bit FNV-1a. A CRC here would cancel out of the CRC of a file that embeds these bytes.
pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    let step = |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, step)
}

/// Ends a form with its checksum. One changed coefficient would otherwise mean wrong packets.
pub(crate) fn seal(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(checksum(&bytes).to_le_bytes());
    bytes
}

/// Reads untrusted bytes. Nothing is allocated for a length until that many bytes are seen.
pub(crate) struct Reader<'a> {
    form: Form,
    length: usize,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub(crate) fn new(form: Form, bytes: &'a [u8]) -> Result<Self, CodeError> {
        let mut reader = Self {
            form,
            length: bytes.len(),
            rest: bytes,
        };
        let found = reader.byte()?;
        let expected = form as u8;
        if found != expected {
            return Err(reader.error(format!(
                "it starts with {found}, not {expected}, so it is damaged or from a newer lrrc"
            )));
        }
        match bytes.split_last_chunk() {
            Some((body @ [_, rest @ ..], &sum)) if checksum(body) == u64::from_le_bytes(sum) => {
                Ok(Self { rest, ..reader })
            }
            _ => Err(reader.error("its checksum fails, so it is damaged or cut short".to_owned())),
        }
    }

    pub(crate) fn error(&self, reason: String) -> CodeError {
        self.form.error(reason)
    }

    pub(crate) fn take(&mut self, count: usize) -> Result<&'a [u8], CodeError> {
        self.rest
            .split_off(..count)
            .ok_or_else(|| self.error(format!("it is cut short at {} bytes", self.length)))
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], CodeError> {
        let bytes = self.take(N)?;
        Ok(std::array::from_fn(|index| bytes[index]))
    }

    pub(crate) fn byte(&mut self) -> Result<u8, CodeError> {
        self.array().map(u8::from_le_bytes)
    }

    pub(crate) fn u16(&mut self) -> Result<u16, CodeError> {
        self.array().map(u16::from_le_bytes)
    }

    pub(crate) fn u64(&mut self) -> Result<u64, CodeError> {
        self.array().map(u64::from_le_bytes)
    }

    pub(crate) fn layout(&mut self) -> Result<Layout, CodeError> {
        let tag = self.byte()?;
        let Some(&(_, kind)) = KINDS.iter().find(|(known, _)| *known == tag) else {
            return Err(self.error(format!("{tag} is no kind of layout")));
        };
        let mut numbers = [0; 4];
        for number in &mut numbers {
            *number = self.u16()?.into();
        }
        parse::validate(kind, numbers).map_err(|rule| self.error(rule))
    }

    pub(crate) fn node(&mut self, layout: Layout) -> Result<NodeId, CodeError> {
        let node = NodeId::from_index(self.byte()?);
        layout
            .check_node(node)
            .map_err(|error| self.error(error.to_string()))?;
        Ok(node)
    }

    pub(crate) fn matrix(&mut self, layout: Layout) -> Result<CodingMatrix, CodeError> {
        let bytes = self.take(layout.node_packets() * layout.file_packets())?;
        Ok(CodingMatrix::new(layout, bytes))
    }

    pub(crate) fn finish(self) -> Result<(), CodeError> {
        match self.rest.len() {
            0 => Ok(()),
            extra => Err(self.error(format!("{extra} bytes follow its end"))),
        }
    }
}
