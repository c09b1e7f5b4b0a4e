//! `lrrc.toml`, in any encoding. What parses is written back to the same.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| lrrc::fuzzing::store_file(bytes));
