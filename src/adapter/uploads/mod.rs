//! Uploads in numbered parts, which any process may add to, in any order.
//!
//! An upload is its *record*, an object that holds the name that the upload is for, its *target*, and
//! has that object's attributes. The record is `/uploads/to-TARGET-ID`, with the target in hexadecimal,
//! so that records sort by target. Part N is the record's name, a slash and N. These names begin with
//! a slash, which no path and no bucket does, so clients never see them. Completing an upload joins
//! the parts where they lie.
//!
//! Releases up to 0.2 named the record `/uploads/ID`. That name also serves for a very long target.

#[cfg(feature = "gateway")]
pub(crate) mod list;

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use super::{delete, listing};
use crate::store::random;
use crate::{
    Committed, Error, Name, Object, ObjectInfo, PutOptions, Result, Source, Store, Written,
};

const UPLOADS: &str = Name::UPLOADS;
/// How the name of a record begins if it has the target in it. These sort after all other records.
const SORTED: &str = "/uploads/to-";
/// The name of a part must fit, with the target in it at twice its length.
const LONGEST_SORTED_TARGET: usize = Name::MAX_BYTES / 2 - 64;

fn sorted_prefix(target: &str) -> String {
    format!("{SORTED}{}", hex::encode(target))
}

/// The dash sorts before every digit, so a target comes before those that begin with it.
fn record_name(target: &str, id: &str) -> String {
    if target.len() > LONGEST_SORTED_TARGET {
        return unsorted_name(id);
    }
    format!("{}-{id}", sorted_prefix(target))
}

fn unsorted_name(id: &str) -> String {
    format!("{UPLOADS}{id}")
}

/// An upload under way.
#[derive(Clone)]
pub(crate) struct Upload {
    pub id: String,
    /// The name of the object that it will make.
    pub target: String,
    pub record: ObjectInfo,
}

impl Upload {
    /// Starts an upload and gives its id. Ids sort by the time that they were made.
    pub fn begin(store: &Store, target: &str, options: &PutOptions) -> Result<(String, Written)> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH);
        let micros = now.unwrap_or_default().as_micros();
        let id = format!("{micros:016x}{}", hex::encode(random::<8>()?));
        let content = Source::Bytes(target.as_bytes());
        let written = store.put_with(record_name(target, &id), content, options)?;
        Ok((id, written))
    }

    /// `None` if there never was such an upload to `target`, or it has ended.
    pub fn open(store: &Store, target: &str, id: &str) -> Result<Option<Self>> {
        Self::open_with(target, id, |name| store.object(name))
    }

    /// Opens an upload for a write. Its client may take `None` to mean that an earlier try has ended
    /// the upload, so that answer is durable.
    pub fn open_to_write(store: &Store, target: &str, id: &str) -> Result<Option<Self>> {
        if let Some(upload) = Self::open(store, target, id)? {
            return Ok(Some(upload));
        }
        let durable = store.durable_snapshot()?;
        Self::open_with(target, id, |name| durable.object(name))
    }

    fn open_with(
        target: &str,
        id: &str,
        open: impl Fn(String) -> Result<Object>,
    ) -> Result<Option<Self>> {
        // Anything else could name a part, or be too long for a name.
        if id.len() != 32 || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Ok(None);
        }
        let found = match Self::read(id, open(record_name(target, id)))? {
            None => Self::read(id, open(unsorted_name(id)))?,
            found => found,
        };
        Ok(found.filter(|upload| upload.target == target))
    }

    fn read(id: &str, record: Result<Object>) -> Result<Option<Self>> {
        let record = match record {
            Err(Error::NotFound { .. }) => return Ok(None),
            record => record?,
        };
        let target = record.read_range(..=Name::MAX_BYTES as u64)?;
        Ok(String::from_utf8(target).ok().map(|target| Self {
            id: id.to_owned(),
            target,
            record: record.info().clone(),
        }))
    }

    pub fn part_name(&self, number: usize) -> String {
        format!("{}{number}", self.part_prefix())
    }

    fn part_prefix(&self) -> String {
        format!("{}/", self.record.name.to_str().unwrap_or_default())
    }

    /// The parts stored so far, by number.
    pub fn parts(&self, store: &Store) -> Result<BTreeMap<usize, ObjectInfo>> {
        let prefix = self.part_prefix();
        let mut parts = BTreeMap::new();
        for part in listing::scan(store, &prefix)? {
            let part = part?;
            let digits = part.name.to_str().map(|name| &name[prefix.len()..]);
            if let Some(number) = digits.and_then(|digits| digits.parse().ok()) {
                parts.insert(number, part);
            }
        }
        Ok(parts)
    }

    /// To be called once a part is stored. If the upload ended meanwhile, nothing else would ever
    /// remove that part: then this does, and returns `false`.
    pub fn keep_part(&self, store: &Store) -> Result<bool> {
        match store.stat(&self.record.name) {
            Err(Error::NotFound { .. }) => self.remove_parts(store).map(|()| false),
            record => record.map(|_| true),
        }
    }

    /// Makes the object out of `parts` and ends the upload.
    pub fn complete(
        &self,
        store: &Store,
        parts: &[ObjectInfo],
        options: &PutOptions,
    ) -> Result<Written> {
        let record = std::slice::from_ref(&self.record.name);
        let written = store.join(&self.target, parts, record, options)?;
        // The object is stored, and an error would say that it is not.
        if let Err(error) = self.remove_parts(store) {
            tracing::warn!(upload = %self.id, %error, "parts that were not listed are left");
        }
        Ok(written)
    }

    /// The record goes after the parts, so that an attempt that is cut off can be made again.
    pub fn abort(&self, store: &Store) -> Result<Committed> {
        self.remove_parts(store)?;
        let committed = remove(store, [&self.record.name])?;
        // A part that was stored in between still saw the record.
        self.remove_parts(store)?;
        Ok(committed)
    }

    fn remove_parts(&self, store: &Store) -> Result<()> {
        let parts = self.parts(store)?;
        if !parts.is_empty() {
            remove(store, parts.values().map(|part| &part.name))?;
        }
        Ok(())
    }
}

fn remove<'a>(store: &Store, names: impl IntoIterator<Item = &'a Name>) -> Result<Committed> {
    let (outcomes, committed) = delete::all(store, names)?;
    outcomes.into_iter().collect::<Result<()>>()?;
    Ok(committed)
}
