//! The real store over nodes in memory that fail, judged against a plain map.
//!
//! A [`History`] is a list of events, drawn from a seed by `draw`. `run` plays it on the nodes of
//! `node`, whose files live in a `drive` and may begin in `format_1`. `harm` damages them, `operate`
//! calls the store, `model` says what each read may return, and `oracle` checks the rest. The targets
//! in `fuzz/` include this folder too, so it imports only `lrrc`, `crc-fast` and `rayon`.

pub mod dice;
pub mod draw;
pub mod drive;
mod format_1;
mod harm;
pub mod history;
mod model;
pub mod node;
mod operate;
mod oracle;
pub mod run;

pub use history::History;
