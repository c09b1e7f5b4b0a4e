//! The codec layer, through its public API and against arithmetic of the tests' own.

mod buffers;
mod exact;
mod history;
mod layouts;
mod mbr;
mod reed_solomon;
mod reference;
mod solutions;
mod state;
mod support;
