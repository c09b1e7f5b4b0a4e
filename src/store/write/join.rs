//! Making one object of several, without copying the large ones.

use std::io;

use super::change::{Change, Part};
use super::context::Writing;
use super::options::{PutOptions, Written};
use super::put::SingleWrites;
use crate::shard::{Entry, Geometry, Name, Pack};
use crate::store::catalog::Scope;
use crate::store::error::{Error, Result, checked_name};
use crate::store::read::{Object, ObjectInfo, Reading};

impl SingleWrites {
    pub fn join(
        &self,
        name: &[u8],
        parts: &[ObjectInfo],
        discard: &[Name],
        options: &PutOptions,
    ) -> Result<Written> {
        let entry = options.describe(checked_name(name)?, None)?;
        if parts.iter().map(|part| part.size).sum::<u64>() > Geometry::MAX_LENGTH {
            return Err(Error::invalid("the parts are longer than an object may be"));
        }
        let Writing { catalog, meter, .. } = &self.writing;
        let reading = Reading::new(catalog, meter, catalog.view(Scope::Everything)?);
        let open = |part: &ObjectInfo| {
            let exists = match Object::open(&reading, &part.name) {
                Ok(object) if object.info().version == part.version => return Ok(object),
                Ok(_) => true,
                Err(Error::NotFound { .. }) => false,
                Err(error) => return Err(error),
            };
            let name = part.name.clone();
            Err(Error::ConditionFailed { name, exists })
        };
        let is_small = |part: &&ObjectInfo| part.size <= Pack::LARGEST_OBJECT as u64;
        let small_bytes: u64 = parts.iter().filter(is_small).map(|part| part.size).sum();
        if small_bytes > Pack::FULL as u64 || parts.len() >= Entry::MAX_PIECES {
            return self.join_by_copying(name, parts, discard, options, open);
        }
        let part = |part: &ObjectInfo| {
            let content = if is_small(&part) {
                Some(open(part)?.read_range(..)?)
            } else {
                None
            };
            Ok(Part {
                name: part.name.clone(),
                version: part.version.clone(),
                content,
            })
        };
        let parts = parts.iter().map(part).collect::<Result<_>>()?;
        let join = Change::Join {
            entry,
            parts,
            discard: discard.to_vec(),
        };
        self.commit_small(self.begin(join, options.condition.clone()))
    }

    #[cfg(feature = "gateway")]
    pub fn describe_anew(&self, info: &ObjectInfo, options: &PutOptions) -> Result<Written> {
        let Writing { catalog, meter, .. } = &self.writing;
        let view = catalog.view(Scope::Object(&info.name))?;
        let (_, found) = Reading::new(catalog, meter, view).find(&info.name)?;
        let change = Change::share(options.describe(info.name.clone(), None)?, found);
        let unchanged = super::Condition::Version(info.version.clone());
        self.commit_small(self.begin(change, unchanged))
    }

    /// For more parts than an entry or a pack holds. They are deleted in a later commit.
    fn join_by_copying(
        &self,
        name: &[u8],
        parts: &[ObjectInfo],
        discard: &[Name],
        options: &PutOptions,
        open: impl Fn(&ObjectInfo) -> Result<Object>,
    ) -> Result<Written> {
        let mut writer = self.writer(name, options, true)?;
        for part in parts {
            let copied = io::copy(&mut open(part)?.reader(), &mut writer);
            copied.map_err(Error::io("join the parts"))?;
        }
        let written = writer.finish()?;
        // The object is stored, and an error would say that it is not.
        let _ = self.writing.batch().and_then(|batch| {
            let names = parts.iter().map(|part| &part.name).chain(discard);
            for other in names.filter(|other| other.as_bytes() != name) {
                let _ = batch.delete_if_present(other);
            }
            batch.finish()
        });
        Ok(written)
    }
}
