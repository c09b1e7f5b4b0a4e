//! A node's own text files: the marker, which says which node of which store it is, and the
//! record of its scrubs.

use std::cmp::Ordering;
use std::str::Lines;

use super::checksum::crc64;
use super::format::{FORMAT, ParseError};
use super::id::{ExtentId, StoreId};
use crate::code::{Code, Layout, NodeId};

/// What a reader must know beyond the format. Later releases may list more.
const FEATURES: &str = "catalog";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Marker {
    pub format: u32,
    pub store: StoreId,
    pub node: NodeId,
    pub layout: Layout,
    /// Format 1 only: a node with a lower floor than the others is a copy from before a delete.
    pub floor: u64,
    /// Whether the node's commit is as late as any write that the node has had a part in. A rebuilt
    /// node is unconfirmed until enough others have told it what it missed.
    pub confirmed: bool,
    /// The code state, parsed only by those who need it.
    pub code: Vec<u8>,
}

impl Marker {
    pub const MAX_BYTES: u64 = 1 << 20;

    pub fn code(&self) -> Option<Code> {
        Code::from_bytes(&self.code)
            .ok()
            .filter(|code| code.layout() == self.layout)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let Self {
            format,
            store,
            node,
            layout,
            floor,
            confirmed,
            code,
        } = self;
        let state = match format {
            1 => format!("floor {floor}"),
            _ => format!("features {FEATURES}\nconfirmed {confirmed}"),
        };
        let code = hex::encode(code);
        seal(format!(
            "lrrc-node {format}\nstore {store}\nnode {node}\nlayout {layout}\n{state}\ncode {code}\n"
        ))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let mut lines = SealedLines::of(bytes)?;
        let format = lines.value("lrrc-node")?;
        ParseError::check_format(format)?;
        let (store, number) = (lines.value("store")?, lines.value("node")?);
        let layout = lines.text("layout")?.parse();
        let layout: Layout = layout.map_err(|_| ParseError::Newer(format))?;
        let (floor, confirmed) = match format {
            1 => (lines.value("floor")?, true),
            _ if lines.text("features")? != FEATURES => return Err(ParseError::Newer(format)),
            _ => (0, lines.value("confirmed")?),
        };
        Ok(Self {
            format,
            store,
            node: layout.node(number).ok_or(ParseError::Damaged)?,
            layout,
            floor,
            confirmed,
            code: hex::decode(lines.text("code")?).map_err(|_| ParseError::Damaged)?,
        })
    }
}

/// A place in the order in which scrubs read a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ScrubPosition {
    pub extent: ExtentId,
    /// In its content.
    pub offset: u64,
}

impl Ord for ScrubPosition {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.extent.disk_order(), self.offset).cmp(&(other.extent.disk_order(), other.offset))
    }
}

impl PartialOrd for ScrubPosition {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// What repairs have found on one node. No data depends on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ScrubRecord {
    pub packets_healed: u64,
    /// When a scrub last came to the end of the node, in seconds since 1970. Zero for never.
    pub finished: u64,
    /// Where the next scrub goes on, unless it begins at the start.
    pub next: Option<ScrubPosition>,
}

impl ScrubRecord {
    pub fn to_bytes(self) -> Vec<u8> {
        let (healed, finished) = (self.packets_healed, self.finished);
        let next = match self.next {
            Some(ScrubPosition { extent, offset }) => format!("{extent} {offset}"),
            None => "start".into(),
        };
        seal(format!(
            "lrrc-scrub {FORMAT}\nhealed {healed}\nfinished {finished}\nnext {next}\n"
        ))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let mut lines = SealedLines::of(bytes)?;
        ParseError::check_format(lines.value("lrrc-scrub")?)?;
        let position = |(extent, offset): (&str, &str)| {
            let (extent, offset) = (ExtentId::parse(extent)?, offset.parse().ok()?);
            Some(ScrubPosition { extent, offset })
        };
        Ok(Self {
            packets_healed: lines.value("healed")?,
            finished: lines.value("finished")?,
            next: lines.text("next")?.split_once(' ').and_then(position),
        })
    }
}

fn seal(body: String) -> Vec<u8> {
    format!("{body}crc64 {:016x}\n", crc64(body.as_bytes())).into_bytes()
}

/// Lines of a name and a value, which the checksum in the last line has vouched for.
struct SealedLines<'a>(Lines<'a>);

impl<'a> SealedLines<'a> {
    fn of(bytes: &'a [u8]) -> Result<Self, ParseError> {
        let text = str::from_utf8(bytes).unwrap_or_default();
        match text.rsplit_once("crc64 ") {
            Some((body, _)) if seal(body.to_owned()) == bytes => Ok(Self(body.lines())),
            _ => Err(ParseError::Damaged),
        }
    }

    fn text(&mut self, name: &str) -> Result<&'a str, ParseError> {
        match self.0.next().and_then(|line| line.split_once(' ')) {
            Some((found, value)) if found == name => Ok(value),
            _ => Err(ParseError::Damaged),
        }
    }

    fn value<T: std::str::FromStr>(&mut self, name: &str) -> Result<T, ParseError> {
        self.text(name)?.parse().map_err(|_| ParseError::Damaged)
    }
}
