//! The footer and the index of a pack, as a reader has them once the packets' checksums have held.
//! A pack that is made of the entries has the same index.
#![no_main]

use lrrc_fuzz as _;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| lrrc::fuzzing::pack(bytes));
