//! Faults that users of erasure-coded storage meet, each on the real binary and for every family of
//! layouts. Power loss is in `tests/simulation`, what needs root is in `tests/machine`, and names,
//! paths and slips are in `tests/cli`.

mod common;
mod damage;
mod disks;
mod files;
mod interruptions;
mod killer;
mod large;
mod limits;
mod local;
mod losses;
mod margin;
mod nodes;
mod pools;
mod reports;
mod scrubs;
