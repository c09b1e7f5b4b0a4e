//! Reading objects: as streams, and as several ranges at once.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use object_store::path::Path;
use object_store::{GetOptions, GetRange, GetResult, GetResultPayload, Result, coalesce_ranges};

use super::convert::{self, failure, generic, unblock};
use crate::adapter::blocking::DropAside;
use crate::store::Chunks;
use crate::{Object, ObjectInfo, ObjectKind, Store};

/// About how much a stream decodes at a time.
const CHUNK: u64 = 8 << 20;
/// A range up to this size is read as the object is opened, which saves two changes of thread.
const SMALL: u64 = 1 << 20;
/// Ranges closer than a packet are read as one, since a packet is read whole in any case.
const GAP: u64 = 64 << 10;

pub(super) fn open(store: &Store, path: &Path) -> Result<Object> {
    let object = store.object_to_read(path.as_ref());
    let object = object.map_err(|error| failure(error, path))?;
    check_kind(object.info(), path)?;
    Ok(object)
}

/// What listings leave out cannot be read either.
fn check_kind(info: &ObjectInfo, path: &Path) -> Result<()> {
    match info.kind {
        ObjectKind::File => Ok(()),
        _ => Err(object_store::Error::NotFound {
            path: path.to_string(),
            source: "it is a directory or a symbolic link".into(),
        }),
    }
}

pub(super) fn get(store: &Store, path: Path, options: &GetOptions) -> Result<GetResult> {
    if options.version.is_some() {
        return Err(convert::unsupported(
            "lrrc keeps only an object's current version; use `if_match`",
        ));
    }
    let object = (!options.head).then(|| open(store, &path)).transpose()?;
    let info = match &object {
        Some(object) => object.info().clone(),
        None => store.stat(path.as_ref()).map_err(|e| failure(e, &path))?,
    };
    check_kind(&info, &path)?;
    let meta = convert::meta(path, &info);
    let conditions = GetOptions {
        if_match: options.if_match.as_deref().map(convert::with_quotes),
        if_none_match: options.if_none_match.as_deref().map(convert::with_quotes),
        ..options.clone()
    };
    conditions.check_preconditions(&meta)?;
    let range = match &options.range {
        Some(range) => range.as_range(info.size).map_err(generic)?,
        None => 0..info.size,
    };
    let chunks = match object {
        Some(object) if (1..=SMALL).contains(&(range.end - range.start)) => {
            let content = object.read_range(range.clone());
            let content = content.map_err(|error| failure(error, &meta.location));
            stream::iter([content.map(Bytes::from)]).boxed()
        }
        Some(object) => chunks(object, meta.location.clone(), range.clone()),
        None => stream::empty().boxed(),
    };
    Ok(GetResult {
        payload: GetResultPayload::Stream(chunks),
        meta,
        range,
        attributes: convert::attributes(&info.attributes),
        extensions: Default::default(),
    })
}

struct Cursor {
    chunks: Chunks,
    path: Path,
}

fn chunks(object: Object, path: Path, range: Range<u64>) -> BoxStream<'static, Result<Bytes>> {
    let chunks = object.chunks(range, CHUNK);
    let step = |mut cursor: DropAside<Cursor>| async move {
        if cursor.chunks.is_done() {
            return Ok(None);
        }
        let read = move || {
            let mut chunk = Vec::new();
            match cursor.chunks.read_into(&mut chunk) {
                Ok(()) => Ok(Some((chunk.into(), cursor))),
                Err(error) => Err(failure(error, &cursor.path)),
            }
        };
        unblock(read).await
    };
    stream::try_unfold(DropAside::new(Cursor { chunks, path }), step).boxed()
}

pub(super) async fn ranges(
    object: Arc<DropAside<Object>>,
    path: &Path,
    ranges: &[Range<u64>],
) -> Result<Vec<Bytes>> {
    let size = object.info().size;
    let bound = |range: &Range<u64>| {
        // `as_range` refuses an empty range.
        if range.start == range.end && range.end <= size {
            return Ok(range.clone());
        }
        GetRange::from(range.clone())
            .as_range(size)
            .map_err(generic)
    };
    let ranges: Vec<Range<u64>> = ranges.iter().map(bound).collect::<Result<_>>()?;
    let read = |range: Range<u64>| {
        let object = Arc::clone(&object);
        let path = path.clone();
        unblock(move || match object.read_range(range) {
            Ok(bytes) => Ok(bytes.into()),
            Err(error) => Err(failure(error, &path)),
        })
    };
    coalesce_ranges(&ranges, read, GAP).await
}
