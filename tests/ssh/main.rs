//! The command line on ssh nodes, with a real `lrrc serve` at the far end of each.
//!
//! `stand-in` takes the place of ssh. `scripts/test-ssh` runs the same tests through OpenSSH, and
//! those in `openssh` too.
#![cfg(feature = "cli")]

mod commands;
mod faults;
mod logins;
mod messages;
mod openssh;
mod pools;
mod rig;
mod traffic;
