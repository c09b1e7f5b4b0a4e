//! Errors sorted by what a program can do about them.

use super::error::Error;

/// What went wrong, without the details. Each has a [name](Self::name) that never changes, for
/// bindings and logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No object has the name.
    NotFound,
    /// The nodes at hand do not hold enough of an object, or of the catalog.
    Unrecoverable,
    /// Too many nodes are away for a write.
    NodesUnavailable,
    /// Another process holds the lock.
    Locked,
    /// The condition of a write did not hold.
    ConditionFailed,
    /// The progress callback asked to stop.
    Cancelled,
    /// A file changed while it was being stored.
    SourceChanged,
    /// An object was replaced or deleted while it was being read.
    Replaced,
    /// There is no store at a location.
    NotAStore,
    /// There is a store at a location already.
    AlreadyExists,
    /// The data was written by a later release.
    NewerFormat,
    /// The store's history does not reach back to a time.
    NoHistory,
    /// More objects would be deleted than the limit allows.
    TooManyDeletes,
    /// An argument, or `LRRC_KERNEL`, is wrong.
    InvalidInput,
    /// The system refused to read or write something.
    Io,
    /// None of the above.
    Other,
}

impl ErrorKind {
    /// The kind in lower case, such as `not_found`.
    pub fn name(self) -> &'static str {
        match self {
            Self::NotFound => "not_found",
            Self::Unrecoverable => "unrecoverable",
            Self::NodesUnavailable => "nodes_unavailable",
            Self::Locked => "locked",
            Self::ConditionFailed => "condition_failed",
            Self::Cancelled => "cancelled",
            Self::SourceChanged => "source_changed",
            Self::Replaced => "replaced",
            Self::NotAStore => "not_a_store",
            Self::AlreadyExists => "exists",
            Self::NewerFormat => "newer_format",
            Self::NoHistory => "no_history",
            Self::TooManyDeletes => "too_many_deletes",
            Self::InvalidInput => "invalid_input",
            Self::Io => "io",
            Self::Other => "other",
        }
    }
}

impl Error {
    /// What went wrong, without the details.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::NotFound { .. } => ErrorKind::NotFound,
            Self::Unrecoverable { .. } | Self::CatalogLost { .. } => ErrorKind::Unrecoverable,
            Self::NodesUnavailable { .. } => ErrorKind::NodesUnavailable,
            Self::Locked { .. } => ErrorKind::Locked,
            Self::ConditionFailed { .. } => ErrorKind::ConditionFailed,
            Self::Cancelled => ErrorKind::Cancelled,
            Self::SourceChanged { .. } => ErrorKind::SourceChanged,
            Self::Replaced { .. } => ErrorKind::Replaced,
            Self::NotAStore { .. } => ErrorKind::NotAStore,
            Self::AlreadyExists { .. } => ErrorKind::AlreadyExists,
            Self::NewerFormat { .. } => ErrorKind::NewerFormat,
            Self::InvalidInput { .. } | Self::LayoutMismatch { .. } | Self::Kernel(_) => {
                ErrorKind::InvalidInput
            }
            Self::NoHistory { .. } => ErrorKind::NoHistory,
            Self::TooManyDeletes { .. } => ErrorKind::TooManyDeletes,
            Self::Io { .. } => ErrorKind::Io,
            Self::Code(_) => ErrorKind::Other,
        }
    }
}
