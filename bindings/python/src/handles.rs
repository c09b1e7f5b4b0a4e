//! An open object, a write and a listing. Their mutexes are taken only without the GIL.

use std::io::{BufRead, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use lrrc::{ObjectInfo, TreeOptions};
use pyo3::prelude::*;

use crate::buffers::{Input, Output, one_new_bytes, one_writable};
use crate::errors::{Failure, Result};
use crate::process::{ProcessBound, lock};
use crate::progress::{Progress, ProgressTracker, SHORT_WORK};
use crate::reports::{Made, Report, name};

/// One version of an object.
#[pyclass(frozen, module = "lrrc._native")]
pub struct Object {
    open: ProcessBound<Open>,
    tracker: Arc<ProgressTracker>,
}

struct Open {
    object: lrrc::Object,
    reader: Mutex<lrrc::Reader>,
}

impl Object {
    pub fn new(object: lrrc::Object, tracker: Arc<ProgressTracker>) -> Self {
        let reader = Mutex::new(object.reader());
        let open = ProcessBound::new(Open { object, reader });
        Self { open, tracker }
    }

    pub fn is_inherited(&self) -> bool {
        self.open.is_inherited()
    }

    pub fn size(&self) -> Result<u64> {
        Ok(self.open.get()?.object.info().size)
    }

    /// Fills all of `buffer`, and reads ahead while the offsets follow each other.
    pub fn fill_sequential(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match self.open.get()?.reader.try_lock() {
            Ok(mut reader) if buffer.len() <= SHORT_WORK => {
                reader.seek(SeekFrom::Start(offset))?;
                Ok(reader.read_exact(buffer)?)
            }
            // Threads that read at once gain nothing from taking turns.
            _ => self.fill(offset, buffer, &None).map(drop),
        }
    }

    /// Up to `most` bytes, and no more than one read gives.
    pub fn peek(&self, offset: u64, most: usize) -> Result<Vec<u8>> {
        let mut reader = lock(&self.open.get()?.reader);
        reader.seek(SeekFrom::Start(offset))?;
        let held = reader.fill_buf()?;
        Ok(held[..most.min(held.len())].to_vec())
    }

    fn fill(&self, offset: u64, buffer: &mut [u8], progress: &Progress) -> Result<usize> {
        let object = &self.open.get()?.object;
        self.tracker.run_for(buffer.len(), progress, || {
            Ok(object.read_into(offset, buffer)?)
        })
    }
}

#[pymethods]
impl Object {
    fn info<'py>(&self, py: Python<'py>) -> Made<'py> {
        self.open.get()?.object.info().to_python(py)
    }

    fn read<'py>(
        &self,
        py: Python<'py>,
        start: u64,
        end: u64,
        progress: Progress,
    ) -> Result<Bound<'py, PyAny>> {
        let size = end.min(self.size()?).saturating_sub(start);
        let size = usize::try_from(size).unwrap_or(usize::MAX);
        one_new_bytes(py, size, |bytes| {
            self.fill(start, bytes, &progress).map(drop)
        })
    }

    fn read_into(
        &self,
        py: Python<'_>,
        offset: u64,
        mut output: Output,
        progress: Progress,
    ) -> Result<usize> {
        let buffer = one_writable(&mut output, &[])?;
        py.detach(|| self.fill(offset, buffer, &progress))
    }

    fn save(&self, py: Python<'_>, path: PathBuf, force: bool, progress: Progress) -> Result<u64> {
        let object = &self.open.get()?.object;
        let save = || Ok(object.save(.., path, &TreeOptions::new().force(force))?);
        py.detach(|| self.tracker.run(&progress, save))
    }
}

/// A write that has not been committed. After any failure, it cannot be committed.
#[pyclass(frozen, module = "lrrc._native")]
pub struct Writer {
    writer: ProcessBound<Mutex<Option<lrrc::Writer>>>,
    tracker: Arc<ProgressTracker>,
}

impl Writer {
    pub fn new(writer: lrrc::Writer, tracker: Arc<ProgressTracker>) -> Self {
        let writer = ProcessBound::new(Mutex::new(Some(writer)));
        Self { writer, tracker }
    }
}

fn take(slot: &mut Option<lrrc::Writer>) -> Result<lrrc::Writer> {
    slot.take()
        .ok_or_else(|| Failure::invalid("this write has failed or ended"))
}

#[pymethods]
impl Writer {
    #[getter]
    fn is_inherited(&self) -> bool {
        self.writer.is_inherited()
    }

    fn write(&self, py: Python<'_>, data: Input) -> Result<usize> {
        let bytes = data.as_ref();
        py.detach(|| {
            let mut slot = lock(self.writer.get()?);
            let mut writer = take(&mut slot)?;
            self.tracker
                .run_for(bytes.len(), &None, || Ok(writer.write_all(bytes)?))?;
            *slot = Some(writer);
            Ok(bytes.len())
        })
    }

    fn finish<'py>(&self, py: Python<'py>) -> Made<'py> {
        let written = py.detach(|| {
            let writer = take(&mut lock(self.writer.get()?))?;
            self.tracker.run(&None, || Ok(writer.finish()?))
        });
        written?.to_python(py)
    }

    fn discard(&self, py: Python<'_>) {
        if let Ok(slot) = self.writer.get() {
            py.detach(|| drop(lock(slot).take()));
        }
    }
}

/// The objects under a prefix, a page at a time.
#[pyclass(frozen, module = "lrrc._native")]
pub struct Scan {
    scan: ProcessBound<Mutex<lrrc::Scan>>,
    /// If folders are to stand for what is in them, the length of the prefix.
    folders_after: Option<usize>,
}

enum Listed {
    Object(Box<ObjectInfo>),
    Folder(Vec<u8>),
}

impl Report for Listed {
    fn to_python<'py>(&self, py: Python<'py>) -> Made<'py> {
        match self {
            Self::Object(info) => info.to_python(py),
            Self::Folder(folder) => name(py, folder),
        }
    }
}

impl Scan {
    pub fn new(scan: lrrc::Scan, folders_after: Option<usize>) -> Self {
        let scan = ProcessBound::new(Mutex::new(scan));
        Self {
            scan,
            folders_after,
        }
    }

    /// The beginning of `name` up to the first slash after the prefix, without that slash.
    fn folder_of<'a>(&self, name: &'a [u8]) -> Option<&'a [u8]> {
        let start = self.folders_after?;
        let length = name[start..].iter().position(|&byte| byte == b'/')?;
        Some(&name[..start + length])
    }
}

#[pymethods]
impl Scan {
    fn next_page<'py>(&self, py: Python<'py>, most: usize) -> Made<'py> {
        let page = py.detach(|| -> Result<_> {
            let mut scan = lock(self.scan.get()?);
            let mut page = Vec::new();
            while page.len() < most
                && let Some(info) = scan.next().transpose()?
            {
                let listed = match self.folder_of(info.name.as_bytes()) {
                    Some(folder) => {
                        let past_folder = [folder, &[b'/' + 1]].concat();
                        scan.skip_to(past_folder);
                        Listed::Folder([folder, b"/"].concat())
                    }
                    None => Listed::Object(Box::new(info)),
                };
                page.push(listed);
            }
            Ok(page)
        });
        page?.to_python(py)
    }
}
