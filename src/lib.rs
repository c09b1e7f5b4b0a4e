//! Erasure coding with cheap repair.

pub mod code;

pub use code::{Layout, NodeId};
