//! Results as the classes of `lrrc.reports`.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use lrrc::{
    Health, NodeHealth, NodeStatus, ObjectHealth, ObjectInfo, ObjectKind, RepairReport, Skipped,
    TreeReport, Written,
};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyString};

use crate::errors::exception_of;

/// A Python object, or the exception that making it raised.
pub type Made<'py> = PyResult<Bound<'py, PyAny>>;

/// Calls the class of that name with these keywords.
macro_rules! record {
    ($py:expr, $class:ident { $($field:ident: $value:expr,)* }) => {{
        static CLASS: pyo3::sync::PyOnceLock<Py<PyAny>> = pyo3::sync::PyOnceLock::new();
        let fields = pyo3::types::PyDict::new($py);
        $(fields.set_item(pyo3::intern!($py, stringify!($field)), $value)?;)*
        CLASS.import($py, "lrrc.reports", stringify!($class))?.call((), Some(&fields))
    }};
}
pub(crate) use record;

pub trait Report {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py>;
}

impl<T: Report> Report for Vec<T> {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py> {
        let items = self.iter().map(|item| item.to_python(py));
        items.collect::<PyResult<Vec<_>>>()?.into_pyobject(py)
    }
}

/// A name is any bytes. Those that are not UTF-8 are escaped as in `os.listdir`.
pub fn name<'py>(py: Python<'py>, bytes: &[u8]) -> Made<'py> {
    match str::from_utf8(bytes) {
        Ok(text) => Ok(PyString::new(py, text).into_any()),
        Err(_) => PyBytes::new(py, bytes).call_method1("decode", ("utf-8", "surrogateescape")),
    }
}

impl Report for ObjectInfo {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py> {
        record!(
            py,
            ObjectInfo {
                name: name(py, self.name.as_bytes())?,
                size: self.size,
                kind: match self.kind {
                    ObjectKind::File => "file",
                    ObjectKind::Directory => "directory",
                    ObjectKind::Symlink => "symlink",
                    _ => "other",
                },
                mode: self.mode,
                modified_ns: match self.modified.duration_since(UNIX_EPOCH) {
                    Ok(after) => after.as_nanos() as i128,
                    Err(before) => -(before.duration().as_nanos() as i128),
                },
                version: &self.version,
                checksum: self.checksum,
                attributes: &self.attributes,
            }
        )
    }
}

impl Report for NodeStatus {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py> {
        record!(
            py,
            NodeStatus {
                node: self.node.number(),
                location: &self.location,
                state: self.state.to_string(),
                detail: &self.detail,
            }
        )
    }
}

impl Report for Written {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py> {
        record!(
            py,
            Written {
                info: self.object.to_python(py)?,
                replaced: self.replaced.is_some(),
                missed: self.missed.to_python(py)?,
            }
        )
    }
}

impl Report for NodeHealth {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py> {
        record!(
            py,
            NodeHealth {
                status: self.status.to_python(py)?,
                healthy: self.is_healthy(),
                missing: self.missing,
                stale: self.stale,
                damaged: self.damaged,
                used_bytes: self.used_bytes,
                free_bytes: self.free_bytes,
            }
        )
    }
}

impl Report for ObjectHealth {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py> {
        let problems = self.problems.iter();
        record!(
            py,
            ObjectHealth {
                name: name(py, self.name.as_ref().map_or(b"", |name| name.as_bytes()))?,
                problems: Vec::from_iter(
                    problems.map(|problem| (problem.node.number(), problem.kind.to_string()))
                ),
                lost: Vec::from_iter(self.lost.iter().map(|range| (range.start, range.end))),
                bearable_losses: self.bearable_losses,
            }
        )
    }
}

impl Report for Health {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py> {
        record!(
            py,
            Health {
                healthy: self.is_healthy(),
                bearable_losses: self.bearable_losses,
                nodes: self.nodes.to_python(py)?,
                objects: self.objects.to_python(py)?,
                objects_checked: self.objects_checked,
                content_bytes: self.content_bytes,
                usable_free_bytes: self.usable_free_bytes,
                notes: &self.notes,
            }
        )
    }
}

impl Report for RepairReport {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py> {
        let helpers = self
            .helpers
            .iter()
            .map(|(node, &bytes)| (node.number(), bytes));
        record!(
            py,
            RepairReport {
                complete: self.is_complete(),
                nodes: Vec::from_iter(self.nodes.keys().map(|node| node.number())),
                helpers: BTreeMap::from_iter(helpers),
                bytes_read: self.bytes_read,
                bytes_transferred: self.bytes_transferred,
                bytes_written: self.bytes_written,
                objects_repaired: self.objects_repaired,
                scrub_finished: self.scrub_finished,
                lost: self.lost.to_python(py)?,
                unfinished: self.unfinished.to_python(py)?,
                notes: &self.notes,
            }
        )
    }
}

impl Report for Skipped {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py> {
        record!(
            py,
            Skipped {
                name: name(py, &self.name)?,
                error: exception_of(py, &self.error)?,
            }
        )
    }
}

impl Report for TreeReport {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py> {
        record!(
            py,
            TreeReport {
                complete: self.is_complete(),
                files: self.files,
                directories: self.directories,
                symlinks: self.symlinks,
                bytes: self.bytes,
                unchanged: self.unchanged,
                deleted: self.deleted,
                excluded: self.excluded,
                failed: self.failed.to_python(py)?,
                ignored: self.ignored.to_python(py)?,
                missed: self.missed.to_python(py)?,
            }
        )
    }
}
