//! HTTP headers and user metadata as an object's attributes.

/// A header is stored under its name behind this.
const HEADER: &str = "http:";
/// A user's key is stored as it is, or behind this if it could be mistaken for a header.
const ESCAPE: &str = "http:meta:";

/// What an attribute stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Key<'a> {
    /// A header, by its name in lower case.
    Header(&'a str),
    /// User metadata.
    User(&'a str),
}

impl<'a> Key<'a> {
    pub fn parse(stored: &'a str) -> Self {
        match (stored.strip_prefix(ESCAPE), stored.strip_prefix(HEADER)) {
            (Some(key), _) => Self::User(key),
            (None, Some(name)) => Self::Header(name),
            (None, None) => Self::User(stored),
        }
    }

    pub fn stored(self) -> String {
        match self {
            Self::Header(name) => format!("{HEADER}{name}"),
            Self::User(key) if key.starts_with(HEADER) => format!("{ESCAPE}{key}"),
            Self::User(key) => key.to_owned(),
        }
    }
}
