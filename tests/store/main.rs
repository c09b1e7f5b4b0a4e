//! The library's `Store`, used as a program would.

mod common;
mod objects;
mod repair;
mod threads;
