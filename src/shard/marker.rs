//! The text file that says which node of which store a location holds.

use super::{FORMAT, ParseError, StoreId, crc64};
use crate::code::{Code, Layout, NodeId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Marker {
    pub store: StoreId,
    pub node: NodeId,
    pub layout: Layout,
    /// No purged tombstone had a higher counter. New versions count on from here, and a node
    /// with a lower floor than the others is a copy from before a delete.
    pub floor: u64,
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
            store,
            node,
            layout,
            floor,
            code,
        } = self;
        let code = hex::encode(code);
        let body = format!(
            "lrrc-node {FORMAT}\nstore {store}\nnode {node}\nlayout {layout}\n\
             floor {floor}\ncode {code}\n"
        );
        format!("{body}crc64 {:016x}\n", crc64(body.as_bytes())).into_bytes()
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let mut lines = checked_body(bytes).ok_or(ParseError::Damaged)?.lines();
        let mut field = |name: &str| lines.next()?.strip_prefix(name)?.strip_prefix(' ');
        let format = field("lrrc-node").and_then(|text| text.parse().ok());
        ParseError::check_format(format.ok_or(ParseError::Damaged)?)?;
        let mut fields = || {
            let store = field("store")?.parse().ok()?;
            let number = field("node")?.parse().ok()?;
            let layout: Layout = field("layout")?.parse().ok()?;
            Some(Self {
                store,
                node: layout.node(number)?,
                layout,
                floor: field("floor")?.parse().ok()?,
                code: hex::decode(field("code")?).ok()?,
            })
        };
        fields().ok_or(ParseError::Damaged)
    }
}

/// The text before the last line, if the checksum in that line holds.
fn checked_body(bytes: &[u8]) -> Option<&str> {
    let (body, sum) = str::from_utf8(bytes).ok()?.rsplit_once("crc64 ")?;
    (sum == format!("{:016x}\n", crc64(body.as_bytes()))).then_some(body)
}
