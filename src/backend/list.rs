//! Listing objects, flat or a folder at a time.

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::list::{PaginatedListOptions, PaginatedListResult};
use object_store::path::{DELIMITER, Path};
use object_store::{ListResult, ObjectMeta, Result};

use super::convert::{self, generic, unblock};
use crate::adapter::blocking::DropAside;
use crate::adapter::listing::{self, Entries, Entry};
use crate::{ObjectInfo, ObjectKind, Store};

/// The most objects that a stream holds at a time.
const CHUNK: usize = 1000;

/// How the names below a folder begin.
pub(super) fn folder(prefix: Option<&Path>) -> String {
    let prefix = prefix.filter(|prefix| !prefix.as_ref().is_empty());
    prefix.map_or_else(String::new, |prefix| format!("{prefix}{DELIMITER}"))
}

/// Whether an object is a file whose name is a path.
fn is_shown(info: &ObjectInfo) -> bool {
    // Parsing strips a slash from either end, which would make it another object's path.
    let is_path = |name: &str| Path::parse(name).is_ok_and(|path| path.as_ref() == name);
    info.kind == ObjectKind::File && info.name.to_str().is_some_and(is_path)
}

fn meta(name: &str, info: &ObjectInfo) -> Result<ObjectMeta> {
    Ok(convert::meta(Path::parse(name)?, info))
}

/// The files whose names begin with `prefix` and sort after `offset`, as of this call.
pub(super) fn all(
    store: &Store,
    prefix: &str,
    offset: &str,
) -> Result<BoxStream<'static, Result<ObjectMeta>>> {
    let entries = Entries::new(store, prefix, "", is_shown).map_err(generic)?;
    // Most listings end within their first chunk, and so need no second blocking thread.
    let (first, rest) = next_chunk(entries.after(offset))?;
    let step = |rest: Option<DropAside<Entries>>| async move {
        match rest {
            Some(entries) => unblock(|| next_chunk(entries.into_inner()).map(Some)).await,
            None => Ok(None),
        }
    };
    let chunks = stream::iter([Ok(first)]).chain(stream::try_unfold(rest, step));
    let each = |chunk: Vec<ObjectMeta>| stream::iter(chunk).map(Ok);
    Ok(chunks.map_ok(each).try_flatten().boxed())
}

/// Some objects, and the rest unless it is sure to be empty.
fn next_chunk(mut entries: Entries) -> Result<(Vec<ObjectMeta>, Option<DropAside<Entries>>)> {
    let mut chunk = Vec::new();
    for entry in entries.by_ref().take(CHUNK) {
        let Entry { name, object } = entry.map_err(generic)?;
        chunk.extend(object.map(|info| meta(&name, &info)).transpose()?);
    }
    let rest = (chunk.len() == CHUNK).then(|| DropAside::new(entries));
    Ok((chunk, rest))
}

/// One page. Its token is the name of its last object, or of its last folder with a final slash.
pub(super) fn page(
    store: &Store,
    prefix: &str,
    options: &PaginatedListOptions,
) -> Result<PaginatedListResult> {
    if options.delimiter.as_ref().is_some_and(|d| d != DELIMITER) {
        return Err(convert::unsupported("the only delimiter is `/`"));
    }
    let delimiter = options.delimiter.as_deref().unwrap_or_default();
    let token = options.page_token.as_deref().unwrap_or_default();
    let after = token.max(options.offset.as_deref().unwrap_or_default());
    let entries = Entries::new(store, prefix, delimiter, is_shown).map_err(generic)?;
    let was_listed = |entry: &crate::Result<Entry>| entry.as_ref().is_ok_and(|e| e.name == token);
    let entries = entries.after(after).skip_while(was_listed);
    let most = options.max_keys.unwrap_or(usize::MAX);
    let (entries, more) = listing::page(entries, most).map_err(generic)?;

    let last = entries.last().map_or(token, |entry| &entry.name);
    // With no room for an entry, a token would lead to the same page for ever.
    let page_token = (more && most > 0).then(|| last.to_owned());
    let mut result = ListResult {
        common_prefixes: Vec::new(),
        objects: Vec::new(),
        extensions: Default::default(),
    };
    for Entry { name, object } in entries {
        match object {
            Some(info) => result.objects.push(meta(&name, &info)?),
            None => result.common_prefixes.push(Path::parse(name)?),
        }
    }
    // Without their final slashes, `a` sorts before `a-b`.
    result.common_prefixes.sort_unstable();
    Ok(PaginatedListResult { result, page_token })
}
