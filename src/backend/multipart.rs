//! Multipart uploads, streamed through a [`Writer`] in the order that the parts were given.

use std::collections::VecDeque;
use std::fmt;
use std::io::Write;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use object_store::path::Path;
use object_store::{MultipartUpload, PutPayload, PutResult, Result, UploadPart};

use super::convert::{self, failure, generic, unblock};
use crate::adapter::blocking::DropAside;
use crate::sync::Unpoisoned;
use crate::{Error, PutOptions, Source, Store, Writer, Written};

/// Stores a payload, which may itself be in several pieces.
pub(super) fn put(
    store: &Store,
    name: &[u8],
    payload: &PutPayload,
    options: &PutOptions,
) -> Result<Written, Error> {
    if let [whole] = payload.as_ref() {
        return store.put_with(name, Source::Bytes(whole), options);
    }
    let mut writer = store.writer(name, options)?;
    write(&mut writer, payload)?;
    writer.finish()
}

fn write(writer: &mut Writer, payload: &PutPayload) -> Result<(), Error> {
    let written = payload.iter().try_for_each(|chunk| writer.write_all(chunk));
    written.map_err(Error::io("write the object"))
}

/// Parts may be awaited in any order, or not at all. So each waits in a queue, and whichever future
/// runs writes all those up to its own.
pub(super) struct Upload {
    path: Path,
    given: usize,
    queue: Arc<Mutex<VecDeque<PutPayload>>>,
    /// An async lock, so that parts that wait their turn take no blocking thread.
    progress: Arc<tokio::sync::Mutex<Progress>>,
}

struct Progress {
    /// `None` once the upload has ended, in whatever way.
    writer: Option<DropAside<Writer>>,
    written: usize,
}

impl Progress {
    fn take_writer(&mut self) -> Result<Writer> {
        let writer = self.writer.take().map(DropAside::into_inner);
        writer.ok_or_else(|| generic("the upload has been completed or aborted, or has failed"))
    }

    /// The writer is out while it works, so that after an error or a panic there is none to finish.
    fn write_first(&mut self, count: usize, queue: &Mutex<VecDeque<PutPayload>>) -> Result<()> {
        while self.written < count {
            let part = queue.unpoisoned().pop_front().unwrap_or_default();
            let mut writer = self.take_writer()?;
            write(&mut writer, &part).map_err(generic)?;
            self.writer = Some(DropAside::new(writer));
            self.written += 1;
        }
        Ok(())
    }
}

impl Upload {
    pub fn begin(store: &Store, path: Path, options: &PutOptions) -> Result<Self> {
        let writer = store.writer(path.as_ref(), options);
        let writer = Some(DropAside::new(writer.map_err(|e| failure(e, &path))?));
        Ok(Self {
            path,
            given: 0,
            queue: Arc::default(),
            progress: Arc::new(Progress { writer, written: 0 }.into()),
        })
    }

    /// Writes the parts given so far, and then does `last`.
    fn advance<T, F>(&self, last: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&mut Progress) -> Result<T> + Send + 'static,
    {
        let queue = Arc::clone(&self.queue);
        let progress = Arc::clone(&self.progress);
        let count = self.given;
        async move {
            let mut progress = progress.lock_owned().await;
            unblock(move || {
                progress.write_first(count, &queue)?;
                last(&mut progress)
            })
            .await
        }
    }
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        self.queue.unpoisoned().push_back(part);
        self.given += 1;
        Box::pin(self.advance(|_| Ok(())))
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let finish = |progress: &mut Progress| progress.take_writer()?.finish().map_err(generic);
        self.advance(finish).await.map(convert::put_result)
    }

    async fn abort(&mut self) -> Result<()> {
        let writer = self.progress.lock().await.writer.take();
        self.queue.unpoisoned().clear();
        unblock(move || {
            drop(writer.map(DropAside::into_inner));
            Ok(())
        })
        .await
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Upload").field(&self.path).finish()
    }
}
