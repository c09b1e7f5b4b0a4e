//! The record that repairs keep on each node.

use std::io;

use crate::node::Node;
use crate::shard::ScrubRecord;
use crate::store::cluster::{Member, read_file, replace_file, write_file};

const FILE: &str = "lrrc-scrub";
const STAGED: &str = "lrrc-scrub.new";
const MAX_BYTES: u64 = 4096;

/// A node that has none, or none that can be read, has never been scrubbed.
pub(in crate::store) fn read_scrub_record(member: &Member) -> ScrubRecord {
    let bytes = member
        .readable()
        .and_then(|node| read_file(node, FILE, MAX_BYTES).ok());
    let record = bytes.and_then(|bytes| ScrubRecord::parse(&bytes).ok());
    record.unwrap_or_default()
}

pub(in crate::store) fn write_scrub_record(
    node: &dyn Node,
    record: ScrubRecord,
    durable: bool,
) -> io::Result<()> {
    let write = |name: &str| write_file(node, name, &record.to_bytes());
    replace_file(node, STAGED, FILE, durable, write)
}
