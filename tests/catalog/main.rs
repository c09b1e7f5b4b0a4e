//! The promises of the catalog, through the public API on real directories: no one node outvotes
//! the rest, nothing is deleted without evidence, and space comes back.

mod clones;
#[allow(dead_code, reason = "the tests of the store use the rest")]
#[path = "../store/common.rs"]
mod common;
mod evidence;
#[path = "../format/frozen.rs"]
mod frozen;
mod long_packs;
mod lost;
mod many;
mod names;
mod races;
mod readers;
mod rebuilt;
mod rig;
mod space;
mod witnesses;
mod writers;
