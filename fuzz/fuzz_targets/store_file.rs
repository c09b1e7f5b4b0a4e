//! `lrrc.toml`, in any encoding.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| lrrc::fuzzing::store_file(bytes));
