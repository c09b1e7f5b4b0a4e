//! The bytes on a node: file names, markers, shards, packs, rosters, and the catalog's runs and commits.
//!
//! `docs/format.md` is the specification; this folder encodes and parses it and does no I/O.
//! It may import `code`.

mod checksum;
mod commit;
mod description;
mod doubts;
mod entry;
mod extent_record;
mod file_stamp;
mod format;
mod format1;
mod geometry;
mod header;
mod history;
mod id;
pub(crate) mod keys;
mod marker;
mod name;
mod pack;
mod per_node;
mod placement;
mod roster;
mod run;
mod scrub_record;
mod sealed_text;
mod usage;
mod wire;

pub(crate) use checksum::{Seal, Shift, crc64, crc64_of_parts, shifted};
pub(crate) use commit::{Commit, SmallPack};
pub use description::ObjectKind;
pub(crate) use description::{Description, Timestamp};
pub(crate) use doubts::Doubts;
pub(crate) use entry::{Entry, Piece};
pub(crate) use extent_record::ExtentRecord;
pub(crate) use file_stamp::FileStamp;
pub(crate) use format::{CATALOG_FORMAT, FORMAT, ParseError};
pub(crate) use geometry::{Cut, Geometry};
pub(crate) use header::{Header, Manifest};
pub(crate) use history::{History, Kept, Moment};
pub(crate) use id::{CatalogFile, ExtentId, FileName, Key, Role, StoreId, Version};
pub(crate) use keys::EntryKey;
pub(crate) use marker::Marker;
pub use name::Name;
pub(crate) use pack::Pack;
pub(crate) use per_node::PerNode;
pub(crate) use placement::{Placement, ShardNumber};
pub(crate) use roster::{Enrolment, Roster, Tenure};
pub(crate) use run::{Block, BlockPlace, RunBuilder, RunInfo};
pub(crate) use scrub_record::{ScrubPosition, ScrubRecord};
pub(crate) use usage::Usage;
