//! The marker: the text file that says which node of which store this is.

use std::sync::Arc;

use super::format::{CATALOG_FORMAT, ParseError};
use super::id::StoreId;
use super::roster::Roster;
use super::sealed_text::{SealedLines, seal};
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
    /// The [token](super::Enrolment::token) of the node's enrolment.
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
        self.codes
            .iter()
            .filter_map(|bytes| Code::from_bytes(bytes).ok())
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
        let store = lines.value("store")?;
        let number = lines.value("node")?;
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
        let codes = lines.text("code")?.splitn(Self::MAX_CODES, ',');
        let codes: Result<_, _> = codes.map(hex::decode).collect();
        Ok(Self {
            format,
            store,
            node: node.ok_or(ParseError::Damaged)?,
            layout,
            floor,
            confirmed,
            token,
            roster,
            codes: codes.map_err(|_| ParseError::Damaged)?,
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
