//! Listing objects, flat or a folder at a time.

use object_store::list::{PaginatedListOptions, PaginatedListResult};
use object_store::path::{DELIMITER, Path};
use object_store::{ListResult, ObjectMeta, Result};

use super::convert::{self, generic};
use crate::{Error, ObjectInfo, ObjectKind, Store};

/// How the names below a folder begin.
pub(super) fn folder(prefix: Option<&Path>) -> String {
    let prefix = prefix.filter(|prefix| !prefix.as_ref().is_empty());
    prefix.map_or_else(String::new, |prefix| format!("{prefix}{DELIMITER}"))
}

/// The files whose names begin with `prefix` and are paths, in order.
pub(super) fn all(store: &Store, prefix: &str) -> Result<Vec<ObjectMeta>> {
    let listing = store.list(prefix).map_err(generic)?;
    // Callers take an object that is not listed for one that does not exist. With every node at
    // hand, though, one whose very name is lost must not hide all the others for good.
    if !listing.complete && !listing.away.is_empty() {
        return Err(generic(Error::Unrecoverable {
            name: None,
            ranges: Vec::new(),
            absent: listing.away.iter().map(|status| status.node).collect(),
            enough: Vec::new(),
            away: listing.away,
        }));
    }
    let meta = |info: ObjectInfo| {
        let name = info
            .name
            .to_str()
            .filter(|_| info.kind == ObjectKind::File)?;
        // Parsing strips a slash from either end, which would make it another object's path.
        let path = Path::parse(name)
            .ok()
            .filter(|path| path.as_ref() == name)?;
        Some(convert::meta(path, &info))
    };
    Ok(listing.objects.into_iter().filter_map(meta).collect())
}

/// One page of `objects`. Its token is the name of the last object that it stands for.
pub(super) fn page(
    objects: Vec<ObjectMeta>,
    prefix: &str,
    options: &PaginatedListOptions,
) -> Result<PaginatedListResult> {
    if options.delimiter.as_ref().is_some_and(|d| d != DELIMITER) {
        return Err(convert::unsupported("the only delimiter is `/`"));
    }
    let after = options.page_token.as_deref().max(options.offset.as_deref());
    let mut result = ListResult {
        common_prefixes: Vec::new(),
        objects: Vec::new(),
        extensions: Default::default(),
    };
    let (mut last, mut page_token) = (after.unwrap_or_default().to_owned(), None);
    for object in objects {
        let name = object.location.as_ref();
        if Some(name) <= after {
            continue;
        }
        let below = name[prefix.len()..].find(DELIMITER);
        let below = below.filter(|_| options.delimiter.is_some());
        let folder = below.map(|at| Path::parse(&name[..prefix.len() + at]));
        let folder = folder.transpose()?;
        let is_new = folder.is_none() || folder.as_ref() != result.common_prefixes.last();
        let entries = result.objects.len() + result.common_prefixes.len();
        if is_new && options.max_keys.is_some_and(|most| entries >= most) {
            page_token = Some(last);
            break;
        }
        name.clone_into(&mut last);
        match folder {
            Some(folder) => result.common_prefixes.extend(is_new.then_some(folder)),
            None => result.objects.push(object),
        }
    }
    result.common_prefixes.sort_unstable();
    Ok(PaginatedListResult { result, page_token })
}
