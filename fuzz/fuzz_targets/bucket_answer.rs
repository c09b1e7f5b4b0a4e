//! What a bucket answers: listings, errors, ranges and leases. A listing that is cut off is refused, an
//! error is one short line, and a lease is written back to the same.
#![no_main]

use lrrc_fuzz as _;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| lrrc::fuzzing::bucket_answer(bytes));
