//! `lrrc serve`, against any requests.
#![no_main]

libfuzzer_sys::fuzz_target!(|script: &[u8]| lrrc::fuzzing::ssh_server(script));
