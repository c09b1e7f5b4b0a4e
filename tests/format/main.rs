//! The stored format: frozen stores of every release, and a decoder that knows only the manual.

#[allow(dead_code, reason = "the tests of the store use the rest")]
#[path = "../store/common.rs"]
mod common;
mod decoder;
mod format1;
mod format2;
mod format3;
mod format3_frozen;
mod frozen;
mod migration;
mod newer;
mod support;
mod written;
