//! Errors as the exceptions of `lrrc.errors`.

use std::fmt::Display;

use lrrc::code::CodeError;
use lrrc::{Error, ErrorKind};
use pyo3::prelude::*;

/// Any error of a call. It holds no Python object until it is raised, so it can be made without the GIL.
pub enum Failure {
    Store(Error),
    Other { kind: &'static str, message: String },
    Python(PyErr),
}

pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self::Other {
            kind: kind.name(),
            message: message.to_string(),
        }
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self::Python(error)
    }
}

/// The store's `Read` and `Write` wrap its own errors.
impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        match error.downcast() {
            Ok(own) => Self::Store(own),
            Err(other) => Self::Python(other.into()),
        }
    }
}

impl From<CodeError> for Failure {
    fn from(error: CodeError) -> Self {
        use CodeError::*;
        let kind = match error {
            TooFewShards { .. } | TooFewNodes { .. } | TooFewPackets { .. } => "too_few",
            Malformed { .. } => "damaged",
            Mismatched { .. } | LayoutMismatch { .. } | StalePlan { .. } => "mismatched",
            _ => ErrorKind::InvalidInput.name(),
        };
        let message = error.to_string();
        Self::Other { kind, message }
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        Python::attach(|py| {
            let made = match failure {
                Failure::Python(error) => return error,
                Failure::Store(error) => exception_of(py, &error),
                Failure::Other { kind, message } => exception(py, kind, &message, None),
            };
            match made {
                Ok(exception) => PyErr::from_value(exception),
                Err(error) => error,
            }
        })
    }
}

fn exception<'py>(
    py: Python<'py>,
    kind: &str,
    message: &str,
    errno: Option<i32>,
) -> PyResult<Bound<'py, PyAny>> {
    py.import("lrrc.errors")?
        .call_method1("_of_kind", (kind, message, errno))
}

pub fn exception_of<'py>(py: Python<'py>, error: &Error) -> PyResult<Bound<'py, PyAny>> {
    let (kind, errno) = match error {
        Error::Io { cause, .. } => (ErrorKind::Io, cause.raw_os_error()),
        // The only condition that Python can set on an object that exists is that it does not.
        Error::ConditionFailed { exists: true, .. } => (ErrorKind::AlreadyExists, None),
        other => (other.kind(), None),
    };
    let made = exception(py, kind.name(), &error.to_string(), errno)?;
    if let Error::Unrecoverable { ranges, .. } = error {
        let lost = ranges.iter().map(|range| (range.start, range.end));
        made.setattr("lost", Vec::from_iter(lost))?;
    }
    Ok(made)
}
