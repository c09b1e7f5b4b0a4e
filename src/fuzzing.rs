//! Ways in for the targets in `fuzz/` to parsers that are private. Built only under cargo-fuzz.
//!
//! Each function takes any bytes, and panics if a parser breaks its promise.

use std::path::Path;

#[cfg(feature = "gateway")]
pub use crate::gateway::fuzzing::{s3_body, s3_head};
use crate::node::Location;
pub use crate::node::ssh::fuzzing::{ssh_client, ssh_server};
use crate::shard::{
    Block, BlockPlace, CATALOG_FORMAT, CatalogFile, Commit, Entry, EntryKey, ExtentRecord, FORMAT,
    FileName, Header, Marker, Pack, ScrubRecord, StoreId, Version, crc64, crc64_of_parts, keys,
};
use crate::store::Config;

/// A marker or a scrub record that parses is written back to one that means the same. `body` is
/// tried as it is, and with the checksum line that it needs.
pub fn marker(body: &[u8]) {
    let sealed = [body, format!("crc64 {:016x}\n", crc64(body)).as_bytes()].concat();
    for marker in [body, &sealed].into_iter().flat_map(Marker::parse) {
        assert!(marker.roster.is_some() || marker.node.number() <= marker.layout.n());
        assert!(marker.codes().count() <= Marker::MAX_CODES);
        assert_eq!(Marker::parse(&marker.to_bytes()), Ok(marker));
    }
    if let Ok(record) = ScrubRecord::parse(&sealed) {
        assert_eq!(ScrubRecord::parse(&record.to_bytes()), Ok(record));
    }
}

/// The same for `lrrc.toml`, whose locations are parsed too. No location is touched.
pub fn store_file(bytes: &[u8]) {
    let Ok(config) = Config::parse(bytes) else {
        return;
    };
    for text in &config.nodes {
        if let Err(reason) = Location::parse(text, Path::new("store")) {
            assert!(!reason.is_empty());
        }
    }
    assert_eq!(Config::parse(config.to_text().as_bytes()), Ok(config));
}

/// The same for the metadata block of a shard.
pub fn shard_metadata(block: &[u8]) {
    if let Ok(header) = Header::parse(block) {
        let manifest = &header.manifest;
        let [head, tail] = manifest.ends(&header.geometry, header.number, &header.matrix);
        assert_eq!(Header::parse(&head).as_ref(), Ok(&header));
        assert_eq!(Header::parse(&tail).as_ref(), Ok(&header));
    }
}

/// The same for a commit, of which `fields` are all between its format and its checksum.
pub fn commit(fields: &[u8]) {
    for format in CATALOG_FORMAT..=FORMAT {
        let mut bytes = [b"LRRCCMIT", &format.to_le_bytes()[..], fields].concat();
        bytes.extend(crc64(&bytes).to_le_bytes());
        if let Ok(commit) = Commit::parse(&bytes) {
            records(&commit.recent);
            assert_eq!(Commit::parse(&commit.to_bytes()), Ok(commit));
        }
    }
}

/// The same for a block of a run, from its level and its records. It holds in no other place.
pub fn block(content: &[u8]) {
    let (store, run) = (StoreId([0; 16]), Version::default());
    let mut bytes = [&(content.len() as u32 + 12).to_le_bytes(), content].concat();
    bytes.extend(crc64_of_parts(&[&store.0, &[0; 24], &bytes]).to_le_bytes());
    let parse_at = |offset| Block::parse(store, BlockPlace { run, offset }, &bytes);
    assert!(parse_at(1).is_none());
    if let Some(block) = parse_at(0) {
        records(&block);
    }
}

fn records(block: &Block) {
    for (index, (key, value)) in block.records().enumerate() {
        assert_eq!(block.position(key), index);
        assert!(block.child(index).is_none_or(|at| at.start <= at.end));
        assert!(keys::to_extent(key).is_none_or(|extent| keys::extent(extent) == key));
        if let Some(record) = ExtentRecord::parse(value) {
            assert_eq!(ExtentRecord::parse(&record.to_value()), Some(record));
        }
        Entry::parse(key, value).into_iter().for_each(entry);
        if let Some(parsed) = EntryKey::parse(key) {
            assert_eq!(parsed.to_bytes(), key);
            let found = Entry::parse_record(&parsed, value);
            let again = found
                .as_ref()
                .and_then(|found| Entry::parse_record(&parsed, &found.to_record()));
            assert_eq!(again, found);
        }
    }
}

fn entry(entry: Entry) {
    let again = Entry::parse(entry.name().as_bytes(), &entry.to_value());
    assert_eq!(again, Some(entry));
}

/// The same for the index of a pack, from the pack's whole content.
pub fn pack(content: &[u8]) {
    let Some((rest, footer)) = content.split_last_chunk::<8>() else {
        return;
    };
    let offset = Pack::index_offset(footer, content.len() as u64);
    let index = offset.and_then(|offset| Pack::parse_index(&rest[offset as usize..]));
    index.into_iter().flatten().for_each(entry);
}

/// The name of a file has one spelling, and one meaning.
pub fn file_name(text: &str) {
    let (shard, catalog) = (FileName::parse(text), CatalogFile::parse(text));
    assert!(shard.is_none_or(|name| name.to_string() == text));
    assert!(catalog.is_none_or(|name| name.to_string() == text));
    assert!(shard.is_none() || catalog.is_none());
}
