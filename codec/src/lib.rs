//! The mathematics: layouts, coding matrices and plans, on the caller's buffers, with no I/O.
//!
//! A stripe X is M packets. Node i stores the packets XᵀQᵢ, where Qᵢ is its [`CodingMatrix`].
//! Encoding, decoding and both steps of a repair are each a small matrix applied to packets: a
//! [`Transform`]. Everything else here works out which matrix.
//!
//! | To | Use |
//! |---|---|
//! | choose a code | [`Layout`] |
//! | encode and decode stripes | [`Codec`] |
//! | turn bytes into shards with checksums, and back | [`Codec::encode_shards`], [`ShardSet`], [`ShardRepair`] |
//! | decode many stripes that have lost the same packets | [`Decoder`] |
//! | hold every Qᵢ, and plan repairs | [`Code`], [`RepairPlan`] |
//! | get any packets from any others | [`Solution`] |
//!
//! ```
//! use lrrc_code::{Code, Codec, Layout};
//!
//! let layout: Layout = "exact".parse()?;
//! let codec = Codec::new(Code::new(layout));
//! let mut stored = [[0; 2]; 12]; // two packets for each of six nodes
//! codec.encode(&[b"ab", b"cd", b"ef", b"gh"], &mut stored)?;
//!
//! // Nodes 5 and 6 are enough.
//! let mut packets = Vec::new();
//! for node in layout.nodes().skip(4) {
//!     for column in 0..2 {
//!         packets.push(codec.packet(node, column, &stored[2 * node.index() + column])?);
//!     }
//! }
//! let mut stripe = [[0; 2]; 4];
//! codec.decode(&packets, &mut stripe)?;
//! assert_eq!(stripe.as_flattened(), b"abcdefgh");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The symbols are those of Ahmad and Wang, "Locally Repairable Regenerating Code Constructions".
//! The field is GF(2⁸) with the polynomial 0x11D. The crate `lrrc` offers this one as
//! `lrrc::code`. Items that are hidden from these pages are for that crate. They are no part of
//! the stable interface, and may change in any release.

// Where the paper's symbols are:
//   M, α                        `Layout::file_packets`, `Layout::node_packets`
//   Qᵢ                          `CodingMatrix`, `Code::matrix`
//   b of a repair               `Contribution::coefficients`
//   Z                           `Recipe::newcomer_factors`, `RepairPlan::newcomer_step`
//   b(π)                        `Families::fresh_packets_in`
//   h, H                        `invariant::Selection`, `invariant::kept_selections`

// From the top down, each importing only from later lines:
//   shards                      whole contents as shards that describe and check themselves
//   codec, choice, repair       what programs call
//   decoder
//   search                      draws new matrices
//   restore, checks             repairs that keep a matrix; what a new one must pass
//   state                       every node's matrix
//   plan, construct
//   msr, recipe
//   solution
//   program, wire, protection
//   transform, matrix, parse, invariant
//   error
//   layout, span
//   classes, crc, family, field, node_id

mod checks;
mod choice;
mod classes;
mod codec;
mod construct;
// No part of the stable interface: the store shares it.
#[doc(hidden)]
pub mod crc;
mod decoder;
mod error;
mod family;
mod field;
mod invariant;
mod layout;
mod matrix;
mod msr;
mod node_id;
mod parse;
mod plan;
mod program;
mod protection;
mod recipe;
mod repair;
mod restore;
mod search;
mod shards;
mod solution;
mod span;
mod state;
mod transform;
mod wire;

pub use choice::{Choice, RepairCost};
pub use codec::{Codec, Packet};
pub use decoder::Decoder;
pub use error::CodeError;
pub use layout::Layout;
pub use lrrc_kernels::Kernel;
pub use matrix::CodingMatrix;
pub use node_id::NodeId;
pub use parse::LayoutError;
pub use plan::{Fallback, RepairPlan};
pub use protection::Check;
pub use recipe::Contribution;
pub use shards::{Shard, ShardRepair, ShardSet};
pub use solution::Solution;
pub use state::Code;
pub use transform::Transform;

// No part of the stable interface: the store plans its reads with them.
#[doc(hidden)]
pub use {
    field::{unit, unit_position},
    span::rank,
};
