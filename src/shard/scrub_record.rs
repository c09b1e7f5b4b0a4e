//! The text file in which a node keeps the record of its scrubs.

use std::cmp::Ordering;

use super::format::{CATALOG_FORMAT, ParseError};
use super::id::ExtentId;
use super::sealed_text::{SealedLines, seal};

/// A place in the order in which scrubs read a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ScrubPosition {
    pub extent: ExtentId,
    /// The offset in the extent's content.
    pub offset: u64,
}

impl ScrubPosition {
    fn parse(text: &str) -> Option<Self> {
        let (extent, offset) = text.split_once(' ')?;
        Some(Self {
            extent: ExtentId::parse(extent)?,
            offset: offset.parse().ok()?,
        })
    }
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
    /// The packets that the last finished scrub healed.
    pub healed_by_last: u64,
    /// The packets that have been healed since that scrub.
    pub healed_since: u64,
}

impl ScrubRecord {
    pub fn to_bytes(self) -> Vec<u8> {
        let healed = self.packets_healed;
        let finished = self.finished;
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
        Ok(Self {
            packets_healed: lines.value("healed")?,
            finished: lines.value("finished")?,
            next: ScrubPosition::parse(lines.text("next")?),
            healed_by_last: lines.value("last").unwrap_or(0),
            healed_since: lines.value("since").unwrap_or(0),
        })
    }
}
