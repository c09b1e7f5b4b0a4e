//! A node's marker and scrub record, with valid checksums, and the names of the files beside them.
//! What parses is written back to the same.
#![no_main]

use lrrc_fuzz as _;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    lrrc::fuzzing::marker(bytes);
    lrrc::fuzzing::file_name(&String::from_utf8_lossy(bytes));
});
