//! Ways in for the targets in `fuzz/` to parsers that are private. Built only under cargo-fuzz.
//!
//! Each function takes any bytes, and panics if a parser breaks its promise.

use std::path::Path;

#[cfg(feature = "gateway")]
pub use crate::gateway::fuzzing::s3_request;
#[cfg(feature = "s3")]
pub use crate::node::bucket::fuzzing::bucket_answer;
pub use crate::node::ssh::fuzzing::{ssh_client, ssh_message, ssh_server};
use crate::node::{self, Location};
use crate::shard::{
    Block, BlockPlace, CatalogFile, Commit, Doubts, Entry, EntryKey, ExtentId, ExtentRecord,
    FileName, Geometry, Header, Marker, Pack, Roster, ScrubRecord, StoreId, Version, crc64,
    crc64_of_parts, keys,
};
use crate::store::Config;

/// A marker or a scrub record that parses is written back to one that means the same. `body` is
/// tried as it is, and with the checksum line that it needs.
pub fn marker(body: &[u8]) {
    let sealed = [body, format!("crc64 {:016x}\n", crc64(body)).as_bytes()].concat();
    for marker in [body, &sealed].into_iter().flat_map(Marker::parse) {
        match &marker.roster {
            Some(roster) => check_roster(roster),
            None => assert!(marker.node.number() <= marker.layout.n()),
        }
        assert!(marker.codes.len() <= Marker::MAX_CODES);
        assert_eq!(Marker::parse(&marker.to_bytes()), Ok(marker));
    }
    if let Ok(record) = ScrubRecord::parse(&sealed) {
        assert_eq!(ScrubRecord::parse(&record.to_bytes()), Ok(record));
    }
}

/// The name of a file has one spelling, and one meaning.
pub fn file_name(text: &str) {
    let shard = FileName::parse(text);
    let catalog = CatalogFile::parse(text);
    assert!(shard.is_none_or(|name| name.to_string() == text));
    assert!(catalog.is_none_or(|name| name.to_string() == text));
    assert!(shard.is_none() || catalog.is_none());
}

/// An `lrrc.toml` that parses is written back to one that means the same. Its locations are parsed
/// too, and none is touched.
pub fn store_file(bytes: &[u8]) {
    // A location alone need not get past TOML first.
    if let Ok(text) = str::from_utf8(bytes) {
        check_location(text);
    }
    if let Ok(config) = Config::parse(bytes) {
        config.nodes.iter().for_each(|text| check_location(text));
        assert_eq!(Config::parse(config.to_text().as_bytes()), Ok(config));
    }
}

fn check_location(text: &str) {
    match Location::parse(text, Path::new("store")) {
        Err(reason) => assert!(!reason.is_empty()),
        Ok(Location::Url(url)) if url.starts_with("ssh://") => node::ssh::fuzzing::address(&url),
        #[cfg(feature = "s3")]
        Ok(Location::Url(url)) if url.starts_with("s3://") => node::bucket::fuzzing::address(&url),
        Ok(_) => {}
    }
}

/// A shard's metadata that parses is written back to the same at both ends, and its packets have
/// room for its content.
pub fn shard_metadata(block: &[u8]) {
    let Ok(header) = Header::parse(block) else {
        return;
    };
    let Header {
        manifest,
        geometry,
        number,
        matrix,
    } = &header;
    for end in manifest.ends(geometry, *number, matrix) {
        assert_eq!(Header::parse(&end).as_ref(), Ok(&header));
    }
    assert_eq!(
        geometry.content(&(0..geometry.stripes())),
        0..manifest.length
    );
    assert!(geometry.tail_offset() < geometry.shard_bytes());
}

/// A commit that parses is written back to one that means the same.
pub fn commit(bytes: &[u8]) {
    let Ok(commit) = Commit::parse(bytes) else {
        return;
    };
    commit.roster.as_deref().into_iter().for_each(check_roster);
    assert!(commit.runs.iter().all(|run| run.root < run.size));
    assert_eq!(Commit::parse(&commit.to_bytes()), Ok(commit));
}

/// A new extent has nodes to go to, and no two halves of the members could both commit.
fn check_roster(roster: &Roster) {
    let members = Vec::from_iter(roster.members());
    assert!(members.len() >= roster.layout.n());
    let half = &members[..members.len() / 2];
    assert!(!roster.is_quorum(|node| half.contains(&node)));
    let fixed = roster.fixed_placement();
    assert!(fixed.is_none_or(|placement| roster.enrols_all(placement)));
}

/// A block of a run, from its level and its records. It holds in no other place, each key is found
/// where it lies, and each record that parses is written back to the same.
pub fn block(content: &[u8]) {
    let store = StoreId([0; 16]);
    let run = Version::default();
    let mut bytes = [&(content.len() as u32 + 12).to_le_bytes(), content].concat();
    bytes.extend(crc64_of_parts(&[&store.0, &[0; 24], &bytes]).to_le_bytes());
    let parse_at = |offset| Block::parse(store, BlockPlace { run, offset }, &bytes);
    assert!(parse_at(1).is_none());
    if let Some(block) = parse_at(0) {
        for (index, (key, value)) in block.records().enumerate() {
            assert_eq!(block.position(key), index);
            assert!(block.child(index).is_none_or(|at| at.start <= at.end));
            check_record(key, value);
        }
    }
    // One record with no length before its value, so that the value can grow and shrink.
    if let Some((&key_bytes, record)) = content.split_first()
        && let Some((key, value)) = record.split_at_checked(key_bytes.into())
    {
        check_record(key, value);
    }
}

fn check_record(key: &[u8], value: &[u8]) {
    if let Some(extent) = keys::to_extent(key) {
        assert_eq!(keys::extent(extent), key);
    }
    if let Some(record) = ExtentRecord::parse(value) {
        assert_eq!(ExtentRecord::parse(&record.to_value()), Some(record));
    }
    if let Some(doubts) = Doubts::parse(value) {
        let again = Doubts::parse(&doubts.to_value());
        assert_eq!(Doubts::of(&doubts.span(), again), doubts);
    }
    let Some(entry_key) = EntryKey::parse(key) else {
        return;
    };
    assert_eq!(entry_key.to_bytes(), key);
    if let Some(entry) = Entry::parse_record(&entry_key, value) {
        assert_eq!(entry.key(), entry_key);
        let again = Entry::parse_record(&entry_key, &entry.to_record());
        assert_eq!(again, Some(entry));
    }
}

/// The index of a pack, from the pack's whole content. A pack of its entries has the same index.
pub fn pack(content: &[u8]) {
    let Some(entries) = index_of(content) else {
        return;
    };
    let mut pack = Pack::new(ExtentId::new(Version::default()));
    for entry in &entries {
        assert!(entry.size() <= Geometry::MAX_LENGTH);
        pack.add_entry(entry);
    }
    assert_eq!(index_of(&pack.into_content()), Some(entries));
}

fn index_of(content: &[u8]) -> Option<Vec<Entry>> {
    let (rest, footer) = content.split_last_chunk::<8>()?;
    let offset = Pack::index_offset(footer, content.len() as u64)?;
    Pack::parse_index(&rest[offset as usize..])
}
