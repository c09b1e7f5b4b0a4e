//! The library's `Store`, used as a program would.

mod common;
mod history;
mod objects;
mod pools;
mod repair;
mod threads;
