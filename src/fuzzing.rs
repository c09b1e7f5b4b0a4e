//! Ways in for the targets in `fuzz/` to parsers that are private. Built only under cargo-fuzz.
//!
//! Each function takes any bytes, and panics if a parser breaks its promise.

use std::path::Path;

use crate::node::Location;
pub use crate::node::ssh::fuzzing::{ssh_client, ssh_server};
use crate::shard::{FileName, Header, Marker, crc64};
use crate::store::Config;

/// A marker that parses is written back to one that means the same. `body` is tried as it is, and
/// with the checksum line that it needs.
pub fn marker(body: &[u8]) {
    let sealed = [body, format!("crc64 {:016x}\n", crc64(body)).as_bytes()].concat();
    for marker in [body, &sealed].into_iter().flat_map(Marker::parse) {
        assert!(marker.node.number() <= marker.layout.n());
        assert!(marker.code().is_none_or(|c| c.layout() == marker.layout));
        assert_eq!(Marker::parse(&marker.to_bytes()), Ok(marker));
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
        let [head, tail] = manifest.ends(&header.geometry, header.node, &header.matrix);
        assert_eq!(Header::parse(&head).as_ref(), Ok(&header));
        assert_eq!(Header::parse(&tail).as_ref(), Ok(&header));
    }
}

/// The name of an object's file has one spelling.
pub fn file_name(text: &str) {
    assert!(FileName::parse(text).is_none_or(|name| name.to_string() == text));
}
