//! What the targets that forge or damage the files of a store share.

mod edits;
mod rig;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/simulation/simulator/mod.rs"]
mod simulator;

use std::alloc::System;

use cap::Cap;
pub use edits::{edited, number, sealed, with_metadata};
pub use rig::{Rig, content, layout};

/// So that a size which is believed before it is checked is a crash. libFuzzer's own limit needs a
/// sanitizer.
#[global_allocator]
static MEMORY: Cap<System> = Cap::new(System, 256 << 20);
