//! `lrrc.toml`, in any encoding, and the locations in it. What parses is written back to the same, and
//! no address holds a password or an option for `ssh`.
#![no_main]

use lrrc_fuzz as _;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| lrrc::fuzzing::store_file(bytes));
