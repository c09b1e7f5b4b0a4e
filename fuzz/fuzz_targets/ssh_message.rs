//! One message of the ssh protocol, with its checksums made valid. A frame or a request is written back
//! to the same bytes, a packet request asks for no more than a frame holds, and no answer can drive a
//! terminal.
#![no_main]

use lrrc_fuzz as _;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| lrrc::fuzzing::ssh_message(bytes));
