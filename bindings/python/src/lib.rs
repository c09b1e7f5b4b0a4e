//! `lrrc._native`: what the Python package needs from Rust. `python/lrrc/_native.pyi` has its types.

// From the top down, each importing only from later lines:
//   store                 the store's calls, for `lrrc.Store`
//   cursor                the position of a file that is being read
//   handles               an open object, a writer and a listing
//   codec                 `lrrc.Codec` and `lrrc.RepairPlan`
//   reports               results as the classes of `lrrc.reports`
//   progress              progress and Ctrl-C
//   process               what a fork must not share
//   buffers               Python's buffers as slices: all the `unsafe`
//   errors                errors as the classes of `lrrc.errors`

mod buffers;
mod codec;
mod cursor;
mod errors;
mod handles;
mod process;
mod progress;
mod reports;
mod store;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    #[pymodule_export]
    use crate::codec::{Codec, RepairPlan, check_shard};
    #[pymodule_export]
    use crate::cursor::Cursor;
    #[pymodule_export]
    use crate::handles::{Object, Scan, Writer};
    #[pymodule_export]
    use crate::store::Store;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
