//! The names that a node's files and claims may have, and where a file lies below the node's root.

use std::io;

/// The file that says which node of which store this is.
pub(crate) const MARKER: &str = "lrrc-node";
/// The file that the writer's lock hangs on.
pub(super) const LOCK: &str = "lrrc-lock";
/// The folder of the files that claims hang on.
pub(super) const CLAIMS: &str = "lrrc-claims";
/// The folder of the files that belong to objects.
pub(crate) const OBJECTS: &str = "objects";

/// Where a file lies below a node's root. Directories and buckets agree on it, so a node can be
/// copied from one to the other with ordinary tools. Refuses any name that could lead elsewhere.
pub(super) fn relative_path(name: &str) -> io::Result<String> {
    let plain = |b: u8| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.');
    if name.len() <= 100 && name.bytes().all(plain) {
        if name.starts_with("lrrc-") {
            return Ok(name.to_owned());
        }
        if let Some(subfolder) = subfolder_of(name) {
            return Ok(format!("{OBJECTS}/{subfolder}/{name}"));
        }
    }
    let message = format!("{name:?} is not the name of a node's file");
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

/// Refuses a name that [`Node::claim`](super::Node::claim) does not allow.
pub(super) fn check_claim_name(name: &str) -> io::Result<()> {
    let plain = |b: u8| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-');
    if (1..=60).contains(&name.len()) && name.bytes().all(plain) {
        return Ok(());
    }
    let message = format!("{name:?} is not the name of a claim");
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

/// The subfolder of [`OBJECTS`] for names that begin like `name`.
pub(super) fn subfolder_of(name: &str) -> Option<&str> {
    let is_hex = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    let subfolder = name.get(..2)?;
    subfolder.bytes().all(is_hex).then_some(subfolder)
}
