//! A request to the gateway, with its signatures made valid. It is admitted under no other secret, and
//! its body gives the length that it claims or fails, wherever it is cut.
#![no_main]

use lrrc_fuzz as _;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| lrrc::fuzzing::s3_request(bytes));
