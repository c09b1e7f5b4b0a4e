//! A node's marker, with its checksum made valid, and the names of the files beside it.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    lrrc::fuzzing::marker(bytes);
    lrrc::fuzzing::file_name(&String::from_utf8_lossy(bytes));
});
