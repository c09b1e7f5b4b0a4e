//! A node's own text files: the marker, which says which node of which store it is, and the
//! record of its scrubs.

use std::cmp::Ordering;
use std::str::Lines;
use std::sync::Arc;

use super::checksum::crc64;
use super::format::{CATALOG_FORMAT, ParseError};
use super::id::{ExtentId, StoreId};
use super::roster::Roster;
use super::wire::Fields;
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
    /// That of its [enrolment](super::Enrolment::token).
    pub token: u64,
    /// From format 3, the last roster that it heard of. The current commit has the true one.
    pub roster: Option<Arc<Roster>>,
    /// The code states, parsed only by those who need them. Before format 3 there is just one.
    pub codes: Vec<Vec<u8>>,
}

impl Marker {
    pub const MAX_BYTES: u64 = 1 << 20;
    pub const MAX_CODES: usize = 16;

    pub fn codes(&self) -> impl Iterator<Item = Code> {
        (self.codes.iter()).filter_map(|bytes| Code::from_bytes(bytes).ok())
    }

    pub fn code(&self, layout: Layout) -> Option<Code> {
        self.codes().find(|code| code.layout() == layout)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let Self {
            format,
            store,
            node,
            layout,
            floor,
            confirmed,
            token,
            roster,
            codes,
        } = self;
        let mut state = match format {
            1 => format!("floor {floor}"),
            _ => format!("features {FEATURES}\nconfirmed {confirmed}"),
        };
        if let Some(roster) = roster {
            let mut bytes = Vec::new();
            roster.put(&mut bytes);
            state += &format!("\ntoken {token:016x}\nroster {}", hex::encode(bytes));
        }
        let code = Vec::from_iter(codes.iter().map(hex::encode)).join(",");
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
        let (node, token, roster) = if format > CATALOG_FORMAT {
            let token = u64::from_str_radix(lines.text("token")?, 16);
            let token = token.map_err(|_| ParseError::Damaged)?;
            let roster = parse_roster(lines.text("roster")?, format)?;
            (NodeId::new(number), token, Some(Arc::new(roster)))
        } else {
            (layout.node(number), 0, None)
        };
        let codes = lines
            .text("code")?
            .splitn(Self::MAX_CODES, ',')
            .map(hex::decode);
        Ok(Self {
            format,
            store,
            node: node.ok_or(ParseError::Damaged)?,
            layout,
            floor,
            confirmed,
            token,
            roster,
            codes: codes
                .collect::<Result<_, _>>()
                .map_err(|_| ParseError::Damaged)?,
        })
    }
}

fn parse_roster(text: &str, format: u32) -> Result<Roster, ParseError> {
    let bytes = hex::decode(text).map_err(|_| ParseError::Damaged)?;
    let mut fields = Fields(&bytes);
    let mut has_unknown_layout = false;
    let roster = Roster::parse(&mut fields, &mut has_unknown_layout);
    if has_unknown_layout {
        return Err(ParseError::Newer(format));
    }
    roster
        .filter(|_| fields.is_empty())
        .ok_or(ParseError::Damaged)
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
    /// The packets that the last finished scrub healed, and those healed since.
    pub healed_by_last: u64,
    pub healed_since: u64,
}

impl ScrubRecord {
    pub fn to_bytes(self) -> Vec<u8> {
        let (healed, finished) = (self.packets_healed, self.finished);
        let next = match self.next {
            Some(ScrubPosition { extent, offset }) => format!("{extent} {offset}"),
            None => "start".into(),
        };
        let mut text = format!(
            "lrrc-scrub {CATALOG_FORMAT}\nhealed {healed}\nfinished {finished}\nnext {next}\n"
        );
        if self.healed_lately() > 0 {
            text += &format!(
                "last {}\nsince {}\n",
                self.healed_by_last, self.healed_since
            );
        }
        seal(text)
    }

    pub fn healed_lately(self) -> u64 {
        self.healed_by_last.saturating_add(self.healed_since)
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
            healed_by_last: lines.value("last").unwrap_or(0),
            healed_since: lines.value("since").unwrap_or(0),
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
