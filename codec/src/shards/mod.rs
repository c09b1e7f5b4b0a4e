//! Whole contents as shards that say what they are and carry checksums, for programs that keep
//! shards themselves. `docs/format-code.md` has the bytes. A store has shards of another form.

// From the top down, each importing only from later lines:
//   repair, decode, encode
//   shard                     one shard, as programs see it
//   header                    the header of a shard or piece, read from untrusted bytes
//   cut                       how content is cut into stripes and packets

mod cut;
mod decode;
mod encode;
mod header;
mod repair;
mod shard;

pub use decode::ShardSet;
pub use repair::ShardRepair;
pub use shard::Shard;
