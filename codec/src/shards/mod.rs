//! Whole contents as shards that say what they are and carry checksums, for programs that keep
//! shards themselves. `docs/format-code.md` has the bytes. A store has shards of another form.

// From the top down, each importing only from later lines:
//   repair, decode, encode
//   header                    one shard or piece, read from untrusted bytes
//   cut                       how content is cut into stripes and packets

mod cut;
mod decode;
mod encode;
mod header;
mod repair;

pub use decode::ShardSet;
pub use header::Shard;
pub use repair::ShardRepair;
