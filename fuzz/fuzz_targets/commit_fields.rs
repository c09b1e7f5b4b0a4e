//! A commit, with its roster, usage and history, and with its checksum made valid. What parses is
//! written back to the same, and its roster lets no half of the nodes commit.
#![no_main]

use lrrc_fuzz::sealed;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    lrrc::fuzzing::commit(bytes);
    lrrc::fuzzing::commit(&sealed(bytes));
});
