//! The `lrrc` binary, run as a user runs it.

mod again;
mod bench;
mod durability;
mod field;
mod files;
mod health;
mod history;
mod matrices;
mod names;
mod pools;
mod restores;
mod signals;
mod slips;
mod stores;
mod support;
mod tools;
mod trees;
