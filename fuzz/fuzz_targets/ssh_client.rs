//! The near end of an ssh link, against any answers.
#![no_main]

libfuzzer_sys::fuzz_target!(|script: &[u8]| lrrc::fuzzing::ssh_client(script));
