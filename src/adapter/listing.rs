//! Listings that begin anywhere, and that show a folder without reading what is in it.

use crate::{ObjectInfo, Result, Scan, Store};

/// The objects whose names begin with `prefix`.
///
/// Callers take an object that is not listed for one that does not exist, so this fails unless
/// enough nodes answer to know of every write.
pub(crate) fn scan(store: &Store, prefix: &str) -> Result<Scan> {
    let snapshot = store.snapshot()?;
    if !snapshot.is_complete() {
        return Err(snapshot.too_few(None));
    }
    Ok(snapshot.scan(prefix))
}

/// Whether any name begins with `prefix`.
#[cfg(feature = "gateway")]
pub(crate) fn has_any(store: &Store, prefix: &str) -> Result<bool> {
    Ok(scan(store, prefix)?.next().transpose()?.is_some())
}

/// Skips every name that begins with `prefix` and is text.
pub(crate) fn skip_all_under(scan: &mut Scan, prefix: &str) {
    const NEVER_IN_UTF8: &[u8] = &[0xFF];
    scan.skip_to([prefix.as_bytes(), NEVER_IN_UTF8].concat());
}

/// The folder that stands for `name` in a listing: `name` up to the end of the first `delimiter`
/// after `prefix`.
pub(crate) fn folder_of<'a>(name: &'a str, prefix: &str, delimiter: &str) -> Option<&'a str> {
    let at = name.strip_prefix(prefix)?.find(delimiter)?;
    (!delimiter.is_empty()).then(|| &name[..prefix.len() + at + delimiter.len()])
}

/// One line of a listing.
pub(crate) struct Entry {
    /// A folder's name ends in the delimiter.
    pub name: String,
    /// `None` for a folder.
    pub object: Option<ObjectInfo>,
}

/// Objects and folders, in the order of their names. Names that are not UTF-8 are left out.
pub(crate) struct Entries {
    scan: Scan,
    prefix: String,
    delimiter: String,
    shows: fn(&ObjectInfo) -> bool,
}

impl Entries {
    /// Only the objects that `shows` accepts count. With an empty `delimiter` there are no folders.
    pub fn new(
        store: &Store,
        prefix: &str,
        delimiter: &str,
        shows: fn(&ObjectInfo) -> bool,
    ) -> Result<Self> {
        Ok(Self {
            scan: scan(store, prefix)?,
            prefix: prefix.to_owned(),
            delimiter: delimiter.to_owned(),
            shows,
        })
    }

    /// Leaves out the objects up to and including `name`.
    pub fn after(mut self, name: &str) -> Self {
        if name >= self.prefix.as_str() {
            self.scan.skip_to([name.as_bytes(), b"\0"].concat());
        }
        self
    }

    #[cfg(feature = "gateway")]
    pub fn skip_all_under(&mut self, prefix: &str) {
        skip_all_under(&mut self.scan, prefix);
    }
}

impl Iterator for Entries {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        loop {
            let info = match self.scan.next()? {
                Ok(info) => info,
                Err(error) => return Some(Err(error)),
            };
            let Some(name) = info.name.to_str().filter(|_| (self.shows)(&info)) else {
                continue;
            };
            let (name, object) = match folder_of(name, &self.prefix, &self.delimiter) {
                Some(folder) => {
                    skip_all_under(&mut self.scan, folder);
                    (folder.to_owned(), None)
                }
                None => (name.to_owned(), Some(info)),
            };
            return Some(Ok(Entry { name, object }));
        }
    }
}

/// The first `most` of `items`, and whether more follow.
pub(crate) fn page<T>(
    mut items: impl Iterator<Item = Result<T>>,
    most: usize,
) -> Result<(Vec<T>, bool)> {
    let page = items.by_ref().take(most).collect::<Result<Vec<T>>>()?;
    let more = page.len() == most && items.next().transpose()?.is_some();
    Ok((page, more))
}
