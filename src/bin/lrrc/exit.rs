//! How a command ends.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::process::ExitCode;

use lrrc::Error;
use rustix::io::Errno;

use crate::text;

/// From best to worst, so that `max` combines the outcomes of several steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exit {
    Done,
    Degraded,
    Usage,
    Failed,
    Lost,
    Signal(u8),
}

impl Exit {
    pub fn code(self) -> u8 {
        match self {
            Self::Done => 0,
            Self::Degraded => 1,
            Self::Usage => 2,
            Self::Lost => 3,
            Self::Failed => 4,
            Self::Signal(number) => 128 + number,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        exit.code().into()
    }
}

/// Whether what is said of a node blames a limit on open files. That is a failure of the command,
/// and no fault of the node.
pub fn blames_file_limit(text: &str) -> bool {
    let limits = [Errno::MFILE, Errno::NFILE].map(io::Error::from);
    limits.iter().any(|limit| text.contains(&limit.to_string()))
}

pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// Why a command, or one part of it, could not be done.
#[derive(Debug)]
pub struct Failure {
    pub exit: Exit,
    /// A word for programs to match.
    pub kind: &'static str,
    pub message: String,
}

impl Failure {
    pub fn new(exit: Exit, kind: &'static str, message: impl Display) -> Self {
        let message = message.to_string();
        Self {
            exit,
            kind,
            message,
        }
    }

    pub fn usage(message: impl Display) -> Self {
        Self::new(Exit::Usage, "usage", message)
    }

    pub fn too_many_deletes(message: impl Display) -> Self {
        Self::new(Exit::Failed, "too_many_deletes", message).advise(
            "nothing was deleted; --dry-run without --max-delete lists them, \
             and a higher limit lets them go",
        )
    }

    /// For `map_err`.
    pub fn io(action: impl Display) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::of_io(&action, &cause)
    }

    fn of_io(action: &dyn Display, cause: &io::Error) -> Self {
        // The library's own refusals for lack of room say what to do.
        let has_advice = cause.get_ref().is_some() && cause.to_string().contains("`lrrc ");
        let advice = match cause.kind() {
            _ if has_advice => "",
            ErrorKind::NotFound | ErrorKind::NotADirectory => "; check the path",
            ErrorKind::PermissionDenied => "; check its owner and permissions",
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "; free some space and try again",
            ErrorKind::ReadOnlyFilesystem | ErrorKind::FileTooLarge => "; choose another place",
            _ if Errno::from_io_error(cause) == Some(Errno::MFILE) => {
                "; raise the limit with `ulimit -n`, or use fewer --threads"
            }
            _ => "",
        };
        let cause = cause.to_string();
        let cause = cause.split(" (os error").next().unwrap_or_default();
        Self::new(
            Exit::Failed,
            "io",
            format!("cannot {action}: {cause}{advice}"),
        )
    }

    /// Adds the next thing to do.
    pub fn advise(mut self, advice: impl Display) -> Self {
        // Indented lines after the first give causes, and a colon may lead up to them.
        let first_line = self.message.split("\n  ").next().unwrap_or_default();
        let end = first_line.trim_end_matches(':').len();
        self.message.insert_str(end, &format!("; {advice}"));
        self
    }
}

impl From<&Error> for Failure {
    fn from(error: &Error) -> Self {
        let (exit, kind) = match error {
            Error::Io { action, cause, .. } => return Self::of_io(action, cause),
            Error::Unrecoverable { .. } | Error::CatalogLost { .. } => {
                (Exit::Lost, "unrecoverable")
            }
            Error::InvalidInput { .. } | Error::LayoutMismatch { .. } => (Exit::Usage, "usage"),
            Error::Kernel(_) => (Exit::Usage, "kernel"),
            Error::NotFound { .. } => (Exit::Failed, "not_found"),
            Error::NotAStore { .. } => (Exit::Failed, "not_a_store"),
            Error::AlreadyExists { .. } => (Exit::Failed, "exists"),
            Error::NodesUnavailable { .. } => (Exit::Failed, "nodes_unavailable"),
            Error::Locked { .. } => {
                let advice = "`--wait 1h` would wait an hour for it";
                return Self::new(Exit::Failed, "locked", error).advise(advice);
            }
            Error::NoHistory { begins, .. } => {
                let failure = Self::new(Exit::Failed, "no_history", error);
                return match begins.map(text::time_rounded_up) {
                    Some(earliest) => failure.advise(format!("give '{earliest}' or a later one")),
                    None => failure,
                };
            }
            Error::TooManyDeletes { .. } => return Self::too_many_deletes(error),
            Error::SourceChanged { .. } => (Exit::Failed, "source_changed"),
            Error::Replaced { .. } => (Exit::Failed, "replaced"),
            Error::NewerFormat { .. } => (Exit::Failed, "newer_format"),
            _ => (Exit::Failed, "other"),
        };
        Self::new(exit, kind, error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::from(&error)
    }
}
