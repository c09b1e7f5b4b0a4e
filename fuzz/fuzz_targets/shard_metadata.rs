//! A shard's metadata, with its size and its checksum made valid. What parses is written back to the
//! same at both ends of a shard, and its stripes hold just the length that it claims.
#![no_main]

use lrrc_fuzz::sealed_metadata;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    lrrc::fuzzing::shard_metadata(bytes);
    lrrc::fuzzing::shard_metadata(&sealed_metadata(bytes.to_vec()));
});
