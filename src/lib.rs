//! Erasure coding with cheap repair: spread files over n nodes, read them back from any k, and
//! rebuild a lost node by moving only as many bytes as it held.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let vault = dir.path().join("vault");
//! use lrrc::{Layout, RepairOptions, Store};
//!
//! let store = Store::create(&vault, Layout::default())?; // six nodes, any three suffice
//! store.put("greeting", "hello")?;
//!
//! std::fs::remove_dir_all(vault.join("node-4"))?;
//! assert_eq!(store.get("greeting")?, b"hello");
//!
//! let report = store.repair(&RepairOptions::new())?;
//! assert!(report.is_complete() && report.helpers.len() == 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! There are three layers, each usable alone:
//!
//! | Layer | What it does |
//! |---|---|
//! | [`Store`] | keeps named objects on [nodes](node), with checksums, crash safety and repair |
//! | [`code`] | encodes, decodes and plans repairs on your own buffers, with no I/O |
//! | [`lrrc_kernels`] | applies a GF(2⁸) matrix to packets, on the fastest SIMD the CPU has |
//!
//! The library is synchronous, prints nothing, and installs no signal handler unless
//! [`allow_memory_maps`] is called.

#[cfg(any(feature = "gateway", feature = "object-store"))]
mod adapter;
#[cfg(feature = "object-store")]
pub mod backend;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "gateway")]
pub mod gateway;
pub mod node;
#[cfg(any(feature = "gateway", feature = "s3"))]
mod runtime;
mod shard;
mod store;
mod sync;
mod tree;

pub use code::{Layout, NodeId};
#[doc(inline)]
pub use lrrc_code as code;
pub use node::mapped::allow_memory_maps;
pub use shard::{Name, ObjectKind};
pub use store::{
    Added, Batch, Committed, Condition, Error, ErrorKind, Explanation, Health, Listing,
    MoveOptions, MoveReport, NodeHealth, NodeOptions, NodeRepair, NodeState, NodeStatus, Object,
    ObjectHealth, ObjectInfo, Problem, ProblemKind, Progress, PutOptions, Reader, RepairOptions,
    RepairReport, Result, Scan, Settings, Sharing, Snapshot, Source, Store, StoreOptions, Upgraded,
    VerifyOptions, Writer, Written,
};
pub use tree::{NotKept, Planned, Salvaged, Skipped, TreeOptions, TreeReport};
