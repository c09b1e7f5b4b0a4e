//! Uploads in numbered parts, which any process may add to, in any order.
//!
//! An upload is its *record*, the object `/uploads/ID`, which holds the name that it is for and
//! has that object's attributes. Part N is the object `/uploads/ID/N`. These names begin with a
//! slash, which no path and no bucket does, so clients never see them. Completing an upload joins
//! the parts where they lie.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use super::{delete, listing};
use crate::store::random;
use crate::{
    Committed, Error, Name, Object, ObjectInfo, PutOptions, Result, Source, Store, Written,
};

const UPLOADS: &str = Name::UPLOADS;
/// Repeats a record's content, so that a listing need not read that.
#[cfg(feature = "gateway")]
const TARGET: super::attributes::Key = super::attributes::Key::Header("s3-upload-to");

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
        let written = store.put_with(format!("{UPLOADS}{id}"), content, options)?;
        Ok((id, written))
    }

    /// `None` if there never was such an upload, or it has ended.
    pub fn open(store: &Store, id: &str) -> Result<Option<Self>> {
        Self::open_with(id, |name| store.object(name))
    }

    /// As [`open`](Self::open), for a write. Its client may take `None` to mean that an earlier try
    /// has ended the upload, so that answer is durable.
    pub fn open_to_write(store: &Store, id: &str) -> Result<Option<Self>> {
        match Self::open(store, id)? {
            None => Self::open_with(id, |name| store.durable_snapshot()?.object(name)),
            found => Ok(found),
        }
    }

    fn open_with(id: &str, open: impl FnOnce(String) -> Result<Object>) -> Result<Option<Self>> {
        // Anything else could name a part, or be too long for a name.
        if id.len() != 32 || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Ok(None);
        }
        let record = match open(format!("{UPLOADS}{id}")) {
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

    /// Options for [`begin`](Self::begin), under which the catalog alone can list the upload.
    #[cfg(feature = "gateway")]
    pub fn listable(options: PutOptions, target: &str) -> PutOptions {
        /// A longer name could take the room that the object's own attributes may have.
        const LONGEST: usize = 768;
        if target.len() > LONGEST {
            return options;
        }
        options.attribute(TARGET.stored(), target)
    }

    /// Every upload under way, oldest first.
    #[cfg(feature = "gateway")]
    pub fn all(store: &Store) -> Result<impl Iterator<Item = Result<Self>>> {
        let entries = listing::Entries::new(store, UPLOADS, "/", |_| true)?;
        let open = |listing::Entry { name, object }| {
            let (id, Some(record)) = (name[UPLOADS.len()..].to_owned(), object) else {
                return Ok(None);
            };
            match record.attributes.get(&TARGET.stored()).cloned() {
                Some(target) => Ok(Some(Self { id, target, record })),
                None => Self::open(store, &id),
            }
        };
        Ok(entries.filter_map(move |entry| entry.and_then(open).transpose()))
    }

    pub fn part_name(&self, number: usize) -> String {
        format!("{}{number}", self.part_prefix())
    }

    fn part_prefix(&self) -> String {
        format!("{UPLOADS}{}/", self.id)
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
