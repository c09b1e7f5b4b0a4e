//! What can go wrong, in types a program can match and words a person can act on.

use std::fmt::Display;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::time::SystemTime;

use super::status::{NodeState, NodeStatus};
use crate::code::{CodeError, Layout, NodeId};
use crate::shard::{FORMAT, Name, Roster};

/// The result of a store operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a store operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store has no object of this name.
    #[error("no object named {name:?} is in the store")]
    #[non_exhaustive]
    NotFound {
        /// The name asked for.
        name: Name,
    },

    /// The nodes at hand do not hold enough to give back some data. Nothing was changed, and it
    /// may read again once other nodes return.
    #[error("{}", unrecoverable(name, ranges, enough, away))]
    #[non_exhaustive]
    Unrecoverable {
        /// The object, unless the whole store is meant.
        name: Option<Name>,
        /// The lost bytes. Empty if not even the length is known.
        ranges: Vec<Range<u64>>,
        /// The nodes that gave no shard.
        absent: Vec<NodeId>,
        /// Those of them that would each be enough.
        enough: Vec<NodeId>,
        /// The nodes that could not be asked, each with its cause.
        away: Vec<NodeStatus>,
    },

    /// No node at hand has a sound copy of some part of the catalog. Nothing was changed. The
    /// objects are still there: see [`rebuild_catalog`](crate::RepairOptions::rebuild_catalog).
    #[error("{}", catalog_lost(away))]
    #[non_exhaustive]
    CatalogLost {
        /// The nodes that could not be asked, each with its cause.
        away: Vec<NodeStatus>,
    },

    /// Too many nodes are away for a write to be safe.
    #[error("{}", unavailable(nodes, *allowed, *undecided))]
    #[non_exhaustive]
    NodesUnavailable {
        /// The nodes, each with its cause.
        nodes: Vec<NodeStatus>,
        /// How many may be away.
        allowed: usize,
        /// Whether they failed during the commit, so that the write may yet have taken effect.
        undecided: bool,
    },

    /// Another process is writing to the store.
    #[error(
        "the store is locked: another process is writing to {location}; try again when it is done"
    )]
    #[non_exhaustive]
    Locked {
        /// The node whose lock is held.
        location: String,
    },

    /// The [`Condition`](crate::Condition) of a write did not hold. Nothing was changed.
    #[error("{name:?} is not in the state that the write expected")]
    #[non_exhaustive]
    ConditionFailed {
        /// The object.
        name: Name,
        /// Whether it exists.
        exists: bool,
    },

    /// The progress callback asked to stop.
    #[error("cancelled")]
    Cancelled,

    /// A file changed while it was being stored, and was not stored.
    #[error("{} changed while it was being read; store it again when nothing writes to it", path.display())]
    #[non_exhaustive]
    SourceChanged {
        /// The file.
        path: PathBuf,
    },

    /// An object was replaced or deleted while it was being read, and its content has gone.
    /// Nothing is damaged: open it again.
    #[error("{}", replaced(name, *deleted))]
    #[non_exhaustive]
    Replaced {
        /// The object.
        name: Name,
        /// Whether no object has its name now.
        deleted: bool,
    },

    /// No store could be opened or made at a location.
    #[error("{location} {reason}")]
    #[non_exhaustive]
    NotAStore {
        /// The directory, or the first node.
        location: String,
        /// What was found instead.
        reason: String,
    },

    /// A store was to be made where there is one.
    #[error("{} is a store already; to move its nodes, edit its lrrc.toml", path.display())]
    #[non_exhaustive]
    AlreadyExists {
        /// The store's directory.
        path: PathBuf,
    },

    /// The store has another layout than the one asked for.
    #[error("the store's layout is {actual}, not {asked}")]
    #[non_exhaustive]
    LayoutMismatch {
        /// The store's layout.
        actual: Layout,
        /// The one asked for.
        asked: Layout,
    },

    /// The data was written by a later release.
    #[error("{location} {}; upgrade lrrc", newer(*format))]
    #[non_exhaustive]
    NewerFormat {
        /// Where it was found.
        location: String,
        /// Its format version.
        format: u32,
    },

    /// The store cannot tell how it was at that time. Nothing was changed.
    #[error("{}", no_history(begins.is_some()))]
    #[non_exhaustive]
    NoHistory {
        /// The earliest time that it can tell of, if it keeps history.
        begins: Option<SystemTime>,
    },

    /// Storing a tree would delete more than [`max_delete`](crate::TreeOptions::max_delete) allows.
    /// Nothing was deleted.
    #[error("{count} stored objects would be deleted, and the limit is {limit}")]
    #[non_exhaustive]
    TooManyDeletes {
        /// The objects whose files have gone.
        count: usize,
        /// How many may be deleted.
        limit: usize,
    },

    /// An argument is wrong or past a limit. Nothing was changed.
    #[error("{reason}")]
    #[non_exhaustive]
    InvalidInput {
        /// The rule that it breaks.
        reason: String,
    },

    /// `LRRC_KERNEL` names a kernel that is unknown or that this CPU lacks.
    #[error(transparent)]
    Kernel(#[from] lrrc_kernels::Error),

    /// The codec refused a step.
    #[error(transparent)]
    Code(#[from] CodeError),

    /// Reading a source, or writing an output or the store's own file, failed.
    #[error("cannot {action}: {cause}")]
    #[non_exhaustive]
    Io {
        /// What was being done, and to which file.
        action: String,
        /// What the system said.
        cause: io::Error,
    },
}

impl Error {
    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        let reason = reason.into();
        Self::InvalidInput { reason }
    }

    /// The error for the holder of the lock when another process has committed in spite of it.
    pub(super) fn overtaken() -> Self {
        let location = "it, in spite of this process's lock".into();
        Self::Locked { location }
    }

    /// The error for an `action` that the nodes have no room for.
    pub(super) fn full(action: impl Display, why: String) -> Self {
        Self::io(action)(io::Error::new(io::ErrorKind::StorageFull, why))
    }

    /// The error for a write that may miss no node, and lacks `nodes`.
    pub(super) fn needs_all(nodes: Vec<NodeStatus>) -> Self {
        Self::NodesUnavailable {
            nodes,
            allowed: 0,
            undecided: false,
        }
    }

    /// A copy of this error for another caller, where one failure answers many.
    pub(crate) fn duplicate(&self) -> Self {
        match self {
            Self::NodesUnavailable {
                nodes,
                allowed,
                undecided,
            } => Self::NodesUnavailable {
                nodes: nodes.clone(),
                allowed: *allowed,
                undecided: *undecided,
            },
            Self::Locked { location } => Self::Locked {
                location: location.clone(),
            },
            Self::CatalogLost { away } => Self::CatalogLost { away: away.clone() },
            Self::NewerFormat { location, format } => Self::NewerFormat {
                location: location.clone(),
                format: *format,
            },
            Self::Io { action, cause } => {
                Self::io(action)(io::Error::new(cause.kind(), cause.to_string()))
            }
            other => Self::io("write")(io::Error::other(other.to_string())),
        }
    }

    /// Wraps an I/O error, for use in `map_err`. A store error that travelled through `Read` or
    /// `Write` comes out as itself.
    pub(crate) fn io(action: impl Display) -> impl FnOnce(io::Error) -> Self {
        move |cause| {
            cause.downcast().unwrap_or_else(|cause| Self::Io {
                action: action.to_string(),
                cause,
            })
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::NotFound { .. } => io::ErrorKind::NotFound,
            Error::Unrecoverable { .. } | Error::CatalogLost { .. } => io::ErrorKind::InvalidData,
            Error::InvalidInput { .. } => io::ErrorKind::InvalidInput,
            // Callers of `Read` and `Write` retry an interruption, which a failed write forbids.
            Error::Io { cause, .. } if cause.kind() != io::ErrorKind::Interrupted => cause.kind(),
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

fn unrecoverable(
    name: &Option<Name>,
    ranges: &[Range<u64>],
    enough: &[NodeId],
    away: &[NodeStatus],
) -> String {
    const SHOWN: usize = 8;
    let what = match (name, ranges) {
        (None, _) => "too few nodes are at hand to read the store".to_owned(),
        (Some(name), []) => format!("{name:?} cannot be recovered from the nodes at hand"),
        (Some(name), ranges) => {
            let span = |range: &Range<u64>| format!("{}-{}", range.start, range.end - 1);
            let mut spans: Vec<String> = ranges.iter().take(SHOWN).map(span).collect();
            if ranges.len() > SHOWN {
                spans.push(format!("and {} more ranges", ranges.len() - SHOWN));
            }
            let spans = spans.join(", ");
            format!("bytes {spans} of {name:?} cannot be recovered from the nodes at hand")
        }
    };
    let list = |nodes: &[NodeId]| Vec::from_iter(nodes.iter().map(NodeId::to_string)).join(", ");
    let absent = Vec::from_iter(away.iter().map(|status| status.node));
    let advice = match (enough, &absent[..]) {
        ([], []) => "its shards are damaged; restore them or the file from another copy".into(),
        ([one], _) | ([], [one]) => format!("bring back node {one}"),
        ([], absent) => format!("bring back some of nodes {}", list(absent)),
        (enough, _) => format!("bring back any one of nodes {}", list(enough)),
    };
    format!("{what}; {advice}{}", causes(away))
}

/// A line for each node that is there and does not answer.
fn causes(away: &[NodeStatus]) -> String {
    let silent = away.iter().filter(|s| s.state == NodeState::Unreachable);
    silent.map(|status| format!("\n  {status}")).collect()
}

fn catalog_lost(away: &[NodeStatus]) -> String {
    let first = match away {
        [] => "run",
        _ => "bring back the nodes that are away, or else run",
    };
    format!(
        "the store's catalog cannot be read from any node at hand; {first} \
         `lrrc repair STORE --rebuild-catalog`, after which deleted objects may return{}",
        causes(away)
    )
}

fn replaced(name: &Name, deleted: bool) -> String {
    if deleted {
        format!("{name:?} was deleted while it was being read")
    } else {
        format!("{name:?} was replaced while it was being read; read it again")
    }
}

fn no_history(keeps_any: bool) -> &'static str {
    if keeps_any {
        "the store's history does not reach back to that time"
    } else {
        "the store keeps no history; `lrrc config STORE --keep 30d` starts one from now on"
    }
}

fn newer(format: u32) -> String {
    if format > FORMAT {
        format!("is in format {format}, and this lrrc reads up to format {FORMAT}")
    } else {
        "has a layout or a feature that is newer than this lrrc".into()
    }
}

fn unavailable(nodes: &[NodeStatus], allowed: usize, undecided: bool) -> String {
    let outcome = if undecided {
        "the write may or may not have taken effect"
    } else {
        "the write was not made"
    };
    let causes: String = nodes.iter().map(|node| format!("\n  {node}")).collect();
    let away = nodes.len();
    let needed = match allowed {
        0 => "every node".into(),
        _ => format!("all but {allowed} of the nodes"),
    };
    format!("{outcome}: it needs {needed}, and lacks {away}:{causes}")
}

pub(super) fn checked_name(name: &[u8]) -> Result<Name> {
    Name::new(name).ok_or_else(|| {
        let size = name.len();
        let most = Name::MAX_BYTES;
        Error::invalid(format!("a name has 1 to {most} bytes, not {size}"))
    })
}

pub(super) fn check_nodes(roster: &Roster, nodes: &[NodeId]) -> Result<()> {
    let Some(node) = nodes.iter().find(|&&node| roster.get(node).is_none()) else {
        return Ok(());
    };
    let layout = roster.layout;
    Err(Error::invalid(if roster.is_pool {
        format!("the store has no node {node}; `lrrc status STORE` lists its nodes")
    } else {
        format!("{layout} has nodes 1 to {}, and no node {node}", layout.n())
    }))
}
