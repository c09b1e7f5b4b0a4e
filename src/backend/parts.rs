//! Uploads in numbered parts, which any process may add to, in any order.
//!
//! A part cannot be encoded into its object before the sizes of all those in front of it are known.
//! So each is an object of its own until the upload is completed. Their names begin with a slash,
//! which no path does, so listings leave them out.

use std::io;
use std::time::SystemTime;

use async_trait::async_trait;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{MultipartId, PutMultipartOptions, PutPayload, PutResult, Result};

use super::convert::{self, failure, generic};
use super::{Backend, multipart};
use crate::store::random;
use crate::{Error, Object, PutOptions, Source, Store, Written};

const UPLOADS: &str = "/uploads/";

/// An upload under way. Its record holds the path that it is for, and that object's attributes.
struct Upload<'a> {
    store: &'a Store,
    record: Object,
}

impl<'a> Upload<'a> {
    fn begin(store: &Store, path: &Path, options: &PutOptions) -> Result<MultipartId> {
        let id = hex::encode(random::<16>().map_err(generic)?);
        let content = Source::Bytes(path.as_ref().as_bytes());
        let written = store.put_with(format!("{UPLOADS}{id}"), content, options);
        written.map(|_| id).map_err(generic)
    }

    fn open(store: &'a Store, path: &Path, id: &str) -> Result<Self> {
        let name = format!("{UPLOADS}{id}");
        let record = store.object(&name).map_err(|e| failure(e, path))?;
        let target = record.read_range(..=path.as_ref().len() as u64);
        match target.map_err(generic)? == path.as_ref().as_bytes() {
            true => Ok(Self { store, record }),
            false => Err(generic(format!("upload {id:?} is not for {path}"))),
        }
    }

    fn part(&self, index: impl ToString) -> Vec<u8> {
        let record = self.record.info().name.as_bytes();
        [record, b"/", index.to_string().as_bytes()].concat()
    }

    fn join(&self, path: &Path, parts: &[PartId]) -> Result<Written> {
        let options = PutOptions::like(self.record.info()).modified(SystemTime::now());
        let mut writer = (self.store.writer(path.as_ref(), &options)).map_err(generic)?;
        for (index, PartId { content_id }) in parts.iter().enumerate() {
            let part = match self.store.object(self.part(index)) {
                Ok(part) if part.info().version == *content_id => part,
                Ok(_) | Err(Error::NotFound { .. }) => {
                    return Err(generic(format!(
                        "part {index} of the upload is not {content_id:?}; \
                         give the ids that `put_part` last returned, in order"
                    )));
                }
                Err(error) => return Err(generic(error)),
            };
            let copied = io::copy(&mut part.reader(), &mut writer);
            copied.map_err(|error| generic(Error::io("join the parts")(error)))?;
        }
        writer.finish().map_err(generic)
    }

    /// The record goes last, so that an attempt that is cut off can be made again.
    fn remove(self) -> Result<(), Error> {
        let batch = self.store.batch()?;
        for part in self.store.list(self.part(""))?.objects {
            batch.delete(part.name)?;
        }
        batch.finish()?;
        self.store.delete(&self.record.info().name).map(drop)
    }
}

/// Each part is stored as it comes and encoded again at the end, so
/// [`put_multipart`](object_store::ObjectStoreExt::put_multipart) writes half as much.
#[async_trait]
impl MultipartStore for Backend {
    async fn create_multipart(&self, path: &Path) -> Result<MultipartId> {
        self.create_multipart_opts(path, Default::default()).await
    }

    async fn create_multipart_opts(
        &self,
        path: &Path,
        how: PutMultipartOptions,
    ) -> Result<MultipartId> {
        let (path, options) = (path.clone(), convert::put_options(&how.attributes)?);
        self.run(move |store| Upload::begin(store, &path, &options))
            .await
    }

    async fn put_part(
        &self,
        path: &Path,
        id: &MultipartId,
        index: usize,
        payload: PutPayload,
    ) -> Result<PartId> {
        let (path, id) = (path.clone(), id.clone());
        self.run(move |store| {
            let name = Upload::open(store, &path, &id)?.part(index);
            let written = multipart::put(store, &name, &payload, &PutOptions::new());
            let content_id = written.map_err(generic)?.object.version;
            Ok(PartId { content_id })
        })
        .await
    }

    async fn complete_multipart(
        &self,
        path: &Path,
        id: &MultipartId,
        parts: Vec<PartId>,
    ) -> Result<PutResult> {
        let (path, id) = (path.clone(), id.clone());
        self.run(move |store| {
            let upload = Upload::open(store, &path, &id)?;
            let written = upload.join(&path, &parts)?;
            // The object is stored, and an error would say that it is not. An abort removes the rest.
            let _ = upload.remove();
            Ok(convert::put_result(written))
        })
        .await
    }

    async fn abort_multipart(&self, path: &Path, id: &MultipartId) -> Result<()> {
        let (path, id) = (path.clone(), id.clone());
        self.run(move |store| Upload::open(store, &path, &id)?.remove().map_err(generic))
            .await
    }
}
