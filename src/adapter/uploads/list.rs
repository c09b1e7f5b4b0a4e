//! Finding the uploads that are under way.

use super::{SORTED, UPLOADS, Upload, sorted_prefix, unsorted_name};
use crate::adapter::listing::{Entries, Entry, folder_of};
use crate::{Result, Store};

/// The uploads whose records do not sort by target, if their targets begin with `prefix`. It reads
/// each such record.
pub(crate) fn unsorted(store: &Store, prefix: &str) -> Result<Vec<Upload>> {
    let mut uploads = Vec::new();
    for entry in Entries::new(store, UPLOADS, "/", |_| true)? {
        let Entry { name, object } = entry?;
        if name.as_str() >= SORTED {
            break;
        }
        if object.is_some() {
            let id = &name[UPLOADS.len()..];
            let found = Upload::read(id, store.object(unsorted_name(id)))?;
            uploads.extend(found.filter(|upload| upload.target.starts_with(prefix)));
        }
    }
    Ok(uploads)
}

/// The uploads that [`unsorted`] leaves out, by target and then by id. It looks only at the
/// catalog's entries for those that it gives.
pub(crate) struct Sorted {
    records: Entries,
    prefix: String,
    delimiter: String,
}

impl Sorted {
    /// Gives those whose targets begin with `prefix`. With a `delimiter`, it gives only the first
    /// in each folder.
    pub fn new(store: &Store, prefix: &str, delimiter: &str) -> Result<Self> {
        Ok(Self {
            records: Entries::new(store, &sorted_prefix(prefix), "/", |_| true)?,
            prefix: prefix.to_owned(),
            delimiter: delimiter.to_owned(),
        })
    }

    /// Leaves out the uploads up to this one, or with no `id` up to the last one to `target`.
    pub fn after(mut self, target: &str, id: Option<&str>) -> Self {
        const AFTER_EVERY_ID: &str = "~";
        let id = id.unwrap_or(AFTER_EVERY_ID);
        self.records = self
            .records
            .after(&format!("{}-{id}", sorted_prefix(target)));
        self
    }
}

impl Iterator for Sorted {
    type Item = Result<Upload>;

    fn next(&mut self) -> Option<Result<Upload>> {
        let upload = self
            .records
            .find_map(|entry| entry.map(from_name).transpose())?;
        if let Ok(upload) = &upload
            && let Some(folder) = folder_of(&upload.target, &self.prefix, &self.delimiter)
        {
            self.records.skip_all_under(&sorted_prefix(folder));
        }
        Some(upload)
    }
}

/// `None` for the folder of an upload's parts.
fn from_name(Entry { name, object }: Entry) -> Option<Upload> {
    let (target, id) = name.strip_prefix(SORTED)?.split_once('-')?;
    Some(Upload {
        id: id.to_owned(),
        target: String::from_utf8(hex::decode(target).ok()?).ok()?,
        record: object?,
    })
}
