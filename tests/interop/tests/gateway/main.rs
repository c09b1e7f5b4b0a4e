//! `lrrc::gateway` on loopback, through a small client that can also get things wrong.
//! `scripts/test-gateway` runs the real clients, and the command.

mod access;
mod client;
mod connections;
mod faults;
mod listing;
mod monitor;
mod multipart;
mod objects;
mod protocol;
mod replaced;
mod rig;
