//! The real store over nodes in memory that fail, judged against a plain map.
//!
//! A [`History`] is a list of events, drawn from a seed by `draw`. `run` and `operate` play it
//! on the nodes of `node`, whose files live in a `drive`, and `model` says what each read may
//! return. The targets in `fuzz/` include this folder too, so it imports only `lrrc` and `rayon`.

pub mod dice;
pub mod draw;
pub mod drive;
pub mod history;
mod model;
pub mod node;
mod operate;
pub mod run;

pub use history::History;
