//! Uploads in numbered parts.

use std::time::SystemTime;

use object_store::multipart::PartId;
use object_store::path::Path;
use object_store::{PutPayload, PutResult, Result};

use super::convert::{self, generic};
use super::multipart;
use crate::adapter::uploads::Upload;
use crate::{PutOptions, Store};

fn open(store: &Store, path: &Path, id: &str) -> Result<Upload> {
    let found = Upload::open_to_write(store, path.as_ref(), id).map_err(generic)?;
    found.ok_or_else(|| no_such_upload(path, id))
}

fn no_such_upload(path: &Path, id: &str) -> object_store::Error {
    object_store::Error::NotFound {
        path: path.to_string(),
        source: format!("no upload {id:?} to this path is under way").into(),
    }
}

pub(super) fn put(
    store: &Store,
    path: &Path,
    id: &str,
    index: usize,
    payload: &PutPayload,
) -> Result<PartId> {
    let upload = open(store, path, id)?;
    let name = upload.part_name(index);
    let written = multipart::put(store, name.as_bytes(), payload, &PutOptions::new());
    let content_id = written.map_err(generic)?.object.version;
    if !upload.keep_part(store).map_err(generic)? {
        return Err(no_such_upload(path, id));
    }
    Ok(PartId { content_id })
}

pub(super) fn complete(store: &Store, path: &Path, id: &str, ids: &[PartId]) -> Result<PutResult> {
    let upload = open(store, path, id)?;
    let mut stored = upload.parts(store).map_err(generic)?;
    let find = |(index, PartId { content_id }): (usize, &PartId)| {
        let part = stored.remove(&index);
        let part = part.filter(|part| part.version == *content_id);
        part.ok_or_else(|| {
            generic(format!(
                "part {index} of the upload is not {content_id:?}; \
                 give the ids that `put_part` last returned, in order"
            ))
        })
    };
    let parts: Vec<_> = ids.iter().enumerate().map(find).collect::<Result<_>>()?;
    let options = PutOptions::like(&upload.record).modified(SystemTime::now());
    let written = upload.complete(store, &parts, &options);
    written.map(convert::put_result).map_err(generic)
}

pub(super) fn abort(store: &Store, path: &Path, id: &str) -> Result<()> {
    let aborted = open(store, path, id)?.abort(store);
    aborted.map(drop).map_err(generic)
}
