//! A [`Store`] as an [`object_store::ObjectStore`], for programs that already speak that trait.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let vault = dir.path().join("vault");
//! # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
//! use lrrc::backend::{Backend, object_store::ObjectStoreExt};
//!
//! let objects = Backend::new(lrrc::Store::create(vault, lrrc::Layout::default())?);
//! objects.put(&"greeting".into(), "hello".into()).await?;
//! assert_eq!(objects.get_range(&"greeting".into(), 1..4).await?, "ell");
//! # Ok::<(), Box<dyn std::error::Error>>(()) })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Needs the feature `object-store`. This folder may import `adapter` and `store`.

mod convert;
mod delete;
mod get;
mod list;
mod multipart;
mod parts;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
/// The release of `object_store` whose traits [`Backend`] implements.
pub use object_store;
use object_store::list::{PaginatedListOptions, PaginatedListResult, PaginatedListStore};
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{
    CopyMode, CopyOptions, GetOptions, GetResult, ListResult, MultipartId, MultipartUpload,
    ObjectMeta, ObjectStore, ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload,
    PutResult, RenameOptions, RenameTargetMode, Result,
};

use self::convert::{generic, unblock, write_failure};
use crate::adapter::blocking::DropAside;
use crate::adapter::uploads::Upload;
use crate::{Condition, Source, Store};

/// A [`Store`] behind [`ObjectStore`]. An object's path is its name, and its e-tag is its
/// [version](crate::ObjectInfo::version).
///
/// Inside a tokio runtime all I/O and arithmetic run on that runtime's blocking threads. Under any
/// other executor they run on the thread that polls.
///
/// The source of a [`Generic`](object_store::Error::Generic) error from the store downcasts to
/// [`lrrc::Error`](crate::Error).
#[derive(Clone)]
pub struct Backend(Arc<DropAside<Store>>);

impl Backend {
    /// Wraps a store, which stays usable through any other handle to it.
    pub fn new(store: Store) -> Self {
        Self(Arc::new(DropAside::new(store)))
    }

    /// The store, for what the trait lacks, such as [`repair`](Store::repair). Its methods block.
    pub fn store(&self) -> &Store {
        &self.0
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let backend = self.clone();
        unblock(move || work(backend.store())).await
    }
}

impl From<Store> for Backend {
    fn from(store: Store) -> Self {
        Self::new(store)
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Backend").field(self.store()).finish()
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "lrrc({}, {})", self.store().layout(), self.store().id())
    }
}

#[async_trait]
impl ObjectStore for Backend {
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        how: PutOptions,
    ) -> Result<PutResult> {
        let path = path.clone();
        let condition = convert::condition(how.mode)?;
        let options = convert::put_options(&how.attributes)?.condition(condition.clone());
        self.run(move |store| {
            let written = multipart::put(store, path.as_ref().as_bytes(), &payload, &options);
            let written = written.map_err(|error| write_failure(error, &path, &condition));
            written.map(convert::put_result)
        })
        .await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        how: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let path = path.clone();
        let options = convert::put_options(&how.attributes)?;
        let begin = move |store: &Store| multipart::Upload::begin(store, path, &options);
        Ok(Box::new(self.run(begin).await?))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let path = path.clone();
        self.run(move |store| get::get(store, path, &options)).await
    }

    /// All the ranges come from one version.
    async fn get_ranges(&self, path: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let name = path.clone();
        let object = self.run(move |store| get::open(store, &name).map(DropAside::new));
        get::ranges(Arc::new(object.await?), path, ranges).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let backend = self.clone();
        let delete = move |paths| {
            let backend = backend.clone();
            async move { backend.run(|store| Ok(delete::all(store, paths))).await }
        };
        let batches = paths.ready_chunks(delete::BATCH).then(delete);
        batches.map_ok(stream::iter).try_flatten().boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.list_with_offset(prefix, &Path::default())
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        let backend = self.clone();
        let prefix = list::folder(prefix);
        let offset = offset.clone();
        let begin = move |store: &Store| list::all(store, &prefix, offset.as_ref());
        let objects = stream::once(async move { backend.run(begin).await });
        objects.try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let options = PaginatedListOptions {
            delimiter: Some(object_store::path::DELIMITER.into()),
            ..PaginatedListOptions::default()
        };
        let prefix = list::folder(prefix);
        Ok(self.list_paginated(Some(&prefix), options).await?.result)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, how: CopyOptions) -> Result<()> {
        let from = from.clone();
        let to = to.clone();
        let condition = match how.mode {
            CopyMode::Overwrite => Condition::Always,
            CopyMode::Create => Condition::Absent,
        };
        self.run(move |store| {
            let object = get::open(store, &from)?;
            let options = crate::PutOptions::like(object.info()).modified(SystemTime::now());
            let is_onto_itself = from == to && condition == Condition::Always;
            let options = options.condition(if is_onto_itself {
                Condition::Version(object.info().version.clone())
            } else {
                condition.clone()
            });
            match store.put_with(to.as_ref(), Source::Reader(&mut object.reader()), &options) {
                // Another write came in between. The copy counts as made just before that.
                Err(crate::Error::ConditionFailed { .. }) if is_onto_itself => Ok(()),
                copied => copied
                    .map(drop)
                    .map_err(|error| write_failure(error, &to, &condition)),
            }
        })
        .await
    }

    /// A copy and then a delete.
    async fn rename_opts(&self, from: &Path, to: &Path, how: RenameOptions) -> Result<()> {
        let mode = match how.target_mode {
            // The delete would take the only copy.
            RenameTargetMode::Overwrite if from == to => return self.head(from).await.map(drop),
            RenameTargetMode::Overwrite => CopyMode::Overwrite,
            RenameTargetMode::Create => CopyMode::Create,
        };
        let options = CopyOptions::new().with_mode(mode);
        self.copy_opts(from, to, options).await?;
        self.delete(from).await
    }
}

/// Without `max_keys` there is only one page.
#[async_trait]
impl PaginatedListStore for Backend {
    async fn list_paginated(
        &self,
        prefix: Option<&str>,
        options: PaginatedListOptions,
    ) -> Result<PaginatedListResult> {
        let prefix = prefix.unwrap_or_default().to_owned();
        self.run(move |store| list::page(store, &prefix, &options))
            .await
    }
}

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
        let path = path.clone();
        let options = convert::put_options(&how.attributes)?;
        let begin =
            move |store: &Store| Upload::begin(store, path.as_ref(), &options).map_err(generic);
        let (id, _) = self.run(begin).await?;
        Ok(id)
    }

    async fn put_part(
        &self,
        path: &Path,
        id: &MultipartId,
        index: usize,
        payload: PutPayload,
    ) -> Result<PartId> {
        let path = path.clone();
        let id = id.clone();
        self.run(move |store| parts::put(store, &path, &id, index, &payload))
            .await
    }

    async fn complete_multipart(
        &self,
        path: &Path,
        id: &MultipartId,
        parts: Vec<PartId>,
    ) -> Result<PutResult> {
        let path = path.clone();
        let id = id.clone();
        self.run(move |store| parts::complete(store, &path, &id, &parts))
            .await
    }

    async fn abort_multipart(&self, path: &Path, id: &MultipartId) -> Result<()> {
        let path = path.clone();
        let id = id.clone();
        self.run(move |store| parts::abort(store, &path, &id)).await
    }
}
