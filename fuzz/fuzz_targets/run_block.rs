//! A block of a run, with its checksum made valid: entries, kept versions, extent records with their
//! placements, and doubts. Each key is found where it lies, and what parses is written back to the same.
#![no_main]

use lrrc_fuzz as _;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| lrrc::fuzzing::block(bytes));
