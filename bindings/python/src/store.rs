//! The store's calls. `python/lrrc/store.py` gives them their defaults and their docstrings.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use lrrc::{
    Condition, ErrorKind, ObjectKind, PutOptions, RepairOptions, Source, StoreOptions, TreeOptions,
    VerifyOptions,
};
use pyo3::prelude::*;

use crate::buffers::Input;
use crate::codec::node;
use crate::errors::{Failure, Result};
use crate::handles::{Object, Scan, Writer};
use crate::process::{ProcessBound, thread_pool};
use crate::progress::{Progress, ProgressTracker};
use crate::reports::{Made, Report};

/// The arguments for opening a store, as `lrrc._arguments.Opening` holds them.
#[derive(FromPyObject)]
struct Opening {
    path: PathBuf,
    sync: bool,
    timeout: Option<f64>,
    lock_wait: Option<f64>,
}

impl Opening {
    fn options(&self) -> Result<StoreOptions> {
        let mut options = StoreOptions::new()
            .sync(self.sync)
            .thread_pool(thread_pool()?);
        if let Some(timeout) = self.timeout {
            options = options.timeout(duration(timeout)?);
        }
        if let Some(wait) = self.lock_wait {
            options = options.lock_wait(duration(wait)?);
        }
        Ok(options)
    }
}

fn duration(seconds: f64) -> Result<Duration> {
    Duration::try_from_secs_f64(seconds)
        .map_err(|_| Failure::invalid(format!("{seconds} is no number of seconds")))
}

/// The arguments of a put, as `lrrc._arguments.Putting` holds them.
#[derive(FromPyObject)]
struct Putting {
    name: Vec<u8>,
    overwrite: bool,
    attributes: BTreeMap<String, String>,
}

impl Putting {
    fn options(&self) -> PutOptions {
        let condition = if self.overwrite {
            Condition::Always
        } else {
            Condition::Absent
        };
        let mut options = PutOptions::new().condition(condition);
        for (key, value) in &self.attributes {
            options = options.attribute(key, value);
        }
        options
    }
}

#[pyclass(frozen, module = "lrrc._native")]
pub struct Store(ProcessBound<lrrc::Store>);

impl Store {
    /// Does `work` without the GIL, where Ctrl-C can stop it, and gives its report to Python.
    fn run_tracked<'py, T: Report + Send>(
        &self,
        py: Python<'py>,
        progress: Progress,
        work: impl FnOnce(&lrrc::Store) -> lrrc::Result<T> + Send,
    ) -> Made<'py> {
        let (store, tracker) = ProgressTracker::attach(self.0.get()?);
        let work = || Ok(work(&store)?);
        let report = py.detach(|| tracker.run(&progress, work))?;
        report.to_python(py)
    }
}

#[pymethods]
impl Store {
    #[staticmethod]
    fn open(py: Python<'_>, opening: Opening) -> Result<Self> {
        let options = opening.options()?;
        let store = py.detach(|| options.open(&opening.path))?;
        Ok(Self(ProcessBound::new(store)))
    }

    #[staticmethod]
    fn create(
        py: Python<'_>,
        opening: Opening,
        layout: Option<&str>,
        nodes: Vec<String>,
    ) -> Result<Self> {
        let options = opening.options()?;
        let layout = layout
            .map(str::parse)
            .transpose()
            .map_err(Failure::invalid)?;
        let nodes = Vec::from_iter(nodes.iter().map(String::as_str));
        let store = py.detach(|| options.create(&opening.path, layout, &nodes))?;
        Ok(Self(ProcessBound::new(store)))
    }

    #[getter]
    fn is_inherited(&self) -> bool {
        self.0.is_inherited()
    }

    fn layout(&self) -> Result<String> {
        Ok(self.0.get()?.layout().to_string())
    }

    fn warnings(&self) -> Result<Vec<String>> {
        Ok(self.0.get()?.warnings().to_vec())
    }

    fn put<'py>(
        &self,
        py: Python<'py>,
        putting: Putting,
        data: Input,
        progress: Progress,
    ) -> Made<'py> {
        let bytes = data.as_ref();
        self.run_tracked(py, progress, |store| {
            store.put_with(&putting.name, Source::Bytes(bytes), &putting.options())
        })
    }

    fn put_file<'py>(
        &self,
        py: Python<'py>,
        putting: Putting,
        path: PathBuf,
        progress: Progress,
    ) -> Made<'py> {
        self.run_tracked(py, progress, |store| {
            store.put_with(&putting.name, Source::File(&path), &putting.options())
        })
    }

    fn put_directory<'py>(&self, py: Python<'py>, name: &[u8]) -> Made<'py> {
        let options = PutOptions::new().kind(ObjectKind::Directory).mode(0o755);
        self.run_tracked(py, None, |store| {
            store.put_with(name, Source::Bytes(&[]), &options)
        })
    }

    fn copy<'py>(
        &self,
        py: Python<'py>,
        source: &[u8],
        target: &[u8],
        progress: Progress,
    ) -> Made<'py> {
        self.run_tracked(py, progress, |store| {
            let object = store.object(source)?;
            let options = PutOptions::like(object.info()).length_hint(object.info().size);
            store.put_with(target, Source::Reader(&mut object.reader()), &options)
        })
    }

    fn writer(&self, py: Python<'_>, putting: Putting, length_hint: u64) -> Result<Writer> {
        let (store, tracker) = ProgressTracker::attach(self.0.get()?);
        let options = putting.options().length_hint(length_hint);
        let writer = py.detach(|| store.writer(&putting.name, &options))?;
        Ok(Writer::new(writer, tracker))
    }

    /// Deletes the objects, and returns the nodes that missed the change.
    fn delete<'py>(&self, py: Python<'py>, names: Vec<Vec<u8>>) -> Made<'py> {
        self.run_tracked(py, None, |store| {
            if let [name] = &names[..] {
                return Ok(store.delete(name)?.missed);
            }
            let batch = store.batch()?;
            names.iter().try_for_each(|name| batch.delete(name))?;
            Ok(batch.finish()?.missed)
        })
    }

    fn object(&self, py: Python<'_>, name: &[u8]) -> Result<Object> {
        let (store, tracker) = ProgressTracker::attach(self.0.get()?);
        Ok(Object::new(py.detach(|| store.object(name))?, tracker))
    }

    fn stat<'py>(&self, py: Python<'py>, name: &[u8]) -> Made<'py> {
        let store = self.0.get()?;
        let info = py.detach(|| store.stat(name)).map_err(Failure::from)?;
        info.to_python(py)
    }

    fn scan(&self, py: Python<'_>, prefix: &[u8], has_folders: bool) -> Result<Scan> {
        let store = self.0.get()?;
        py.detach(|| {
            let snapshot = store.snapshot()?;
            // Callers take what is not listed for something that does not exist.
            if !snapshot.is_complete() {
                let away =
                    String::from_iter(snapshot.away().iter().map(|node| format!("\n  {node}")));
                let message = format!("too few nodes are at hand to list the store:{away}");
                return Err(Failure::new(ErrorKind::Unrecoverable, message));
            }
            let folders_after = has_folders.then_some(prefix.len());
            Ok(Scan::new(snapshot.scan(prefix), folders_after))
        })
    }

    fn put_tree<'py>(
        &self,
        py: Python<'py>,
        name: &[u8],
        path: PathBuf,
        delete: bool,
        exclude: Vec<String>,
        progress: Progress,
    ) -> Made<'py> {
        self.run_tracked(py, progress, |store| {
            let options = TreeOptions::new().delete(delete).exclude(&exclude)?;
            store.put_tree(name, path, &options)
        })
    }

    fn get_tree<'py>(
        &self,
        py: Python<'py>,
        name: &[u8],
        path: PathBuf,
        force: bool,
        progress: Progress,
    ) -> Made<'py> {
        self.run_tracked(py, progress, |store| {
            store.get_tree(name, path, &TreeOptions::new().force(force))
        })
    }

    fn verify<'py>(
        &self,
        py: Python<'py>,
        prefix: &[u8],
        quick: bool,
        progress: Progress,
    ) -> Made<'py> {
        let mut options = VerifyOptions::new().quick(quick);
        if !prefix.is_empty() {
            options = options.prefix(prefix);
        }
        self.run_tracked(py, progress, |store| store.verify(&options))
    }

    fn repair<'py>(
        &self,
        py: Python<'py>,
        nodes: Vec<i64>,
        quick: bool,
        time_limit: Option<f64>,
        progress: Progress,
    ) -> Made<'py> {
        let nodes = nodes.into_iter().map(node).collect::<Result<Vec<_>>>()?;
        let mut options = RepairOptions::new().nodes(nodes).quick(quick);
        if let Some(limit) = time_limit {
            options = options.time_limit(duration(limit)?);
        }
        self.run_tracked(py, progress, |store| store.repair(&options))
    }
}
