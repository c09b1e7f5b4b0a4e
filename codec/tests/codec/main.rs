//! The codec layer, through its public API and against arithmetic of the tests' own.

mod buffers;
mod choices;
mod exact;
mod history;
mod layouts;
mod mbr;
mod msr;
mod reed_solomon;
mod reference;
mod regen;
mod shards;
mod solutions;
mod state;
mod support;
