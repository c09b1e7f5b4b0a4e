//! What the targets share: a limit on memory, checksums, and a store to forge or damage.

mod edits;
mod rig;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/simulation/simulator/mod.rs"]
mod simulator;

use std::alloc::System;

use cap::Cap;
pub use edits::{edited, fnv, number, sealed, sealed_metadata, with_metadata};
pub use rig::{Rig, content, layout};

/// So that a size which is believed before it is checked is a crash. libFuzzer's own limit needs a
/// sanitizer.
#[global_allocator]
static MEMORY: Cap<System> = Cap::new(System, 256 << 20);
