//! Between the store's types and those of `object_store`.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use chrono::{DateTime, TimeDelta, Utc};
use object_store::path::Path;
use object_store::{Attribute, Attributes, ObjectMeta, PutMode, PutResult, Result};

use crate::adapter::attributes::Key;
use crate::adapter::blocking;
use crate::{Condition, Error, ObjectInfo, PutOptions, Written};

/// The headers that the standard attributes are stored as.
const STANDARD: [(Attribute, &str); 6] = [
    (Attribute::CacheControl, "cache-control"),
    (Attribute::ContentDisposition, "content-disposition"),
    (Attribute::ContentEncoding, "content-encoding"),
    (Attribute::ContentLanguage, "content-language"),
    (Attribute::ContentType, "content-type"),
    (Attribute::StorageClass, "storage-class"),
];

pub(super) fn put_options(attributes: &Attributes) -> Result<PutOptions> {
    let add = |options: PutOptions, (attribute, value): (&Attribute, &_)| {
        let key = match (attribute, STANDARD.iter().find(|s| s.0 == *attribute)) {
            (Attribute::Metadata(key), _) => Key::User(key),
            (_, Some((_, header))) => Key::Header(header),
            _ => return Err(unsupported(format!("lrrc cannot store {attribute:?}"))),
        };
        Ok(options.attribute(key.stored(), AsRef::<str>::as_ref(value)))
    };
    attributes.iter().try_fold(PutOptions::new(), add)
}

/// Leaves out what the gateway keeps for S3 clients alone.
pub(super) fn attributes(stored: &BTreeMap<String, String>) -> Attributes {
    let attribute = |stored: &str| match Key::parse(stored) {
        Key::User(key) => Some(Attribute::Metadata(key.to_owned().into())),
        Key::Header(header) if header == "expires" || header.starts_with("s3-") => None,
        Key::Header(header) => match STANDARD.iter().find(|standard| standard.1 == header) {
            Some((attribute, _)) => Some(attribute.clone()),
            None => Some(Attribute::Metadata(stored.to_owned().into())),
        },
    };
    let pair = |(key, value): (&String, &String)| Some((attribute(key)?, value.clone()));
    stored.iter().filter_map(pair).collect()
}

pub(super) fn condition(mode: PutMode) -> Result<Condition> {
    match mode {
        PutMode::Overwrite => Ok(Condition::Always),
        PutMode::Create => Ok(Condition::Absent),
        PutMode::Update(version) => version
            .e_tag
            .map(|e_tag| Condition::Version(e_tag.trim_matches('"').to_owned()))
            .ok_or_else(|| generic("a conditional update needs the object's e-tag")),
    }
}

fn quoted(version: &str) -> String {
    format!("\"{version}\"")
}

/// The e-tags of a condition. Release 0.2 gave them out with no quotes, and programs may have kept those.
pub(super) fn with_quotes(list: &str) -> String {
    let each = list.split(',').map(|e_tag| match e_tag.trim() {
        bare if bare != "*" && !bare.ends_with('"') => quoted(bare),
        other => other.to_owned(),
    });
    Vec::from_iter(each).join(", ")
}

pub(super) fn put_result(written: Written) -> PutResult {
    PutResult {
        e_tag: Some(quoted(&written.object.version)),
        version: None,
        extensions: Default::default(),
    }
}

pub(super) fn meta(location: Path, info: &ObjectInfo) -> ObjectMeta {
    ObjectMeta {
        location,
        last_modified: date(info.modified),
        size: info.size,
        e_tag: Some(quoted(&info.version)),
        version: None,
    }
}

/// `DateTime::from` would panic on a time that a file can have and a date cannot.
fn date(time: SystemTime) -> DateTime<Utc> {
    let span = |span| TimeDelta::from_std(span).unwrap_or(TimeDelta::MAX);
    let (offset, limit) = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => (span(after), DateTime::<Utc>::MAX_UTC),
        Err(before) => (-span(before.duration()), DateTime::<Utc>::MIN_UTC),
    };
    let date = DateTime::UNIX_EPOCH.checked_add_signed(offset);
    date.unwrap_or(limit)
}

type Source = Box<dyn std::error::Error + Send + Sync>;

pub(super) fn generic(source: impl Into<Source>) -> object_store::Error {
    object_store::Error::Generic {
        store: "lrrc",
        source: source.into(),
    }
}

/// [`blocking::unblock`], with the errors of `object_store`.
pub(super) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    blocking::unblock(work).await.map_err(generic)?
}

pub(super) fn unsupported(why: impl Into<Source>) -> object_store::Error {
    object_store::Error::NotSupported { source: why.into() }
}

/// An object that cannot be recovered is never reported as absent.
pub(super) fn failure(error: Error, path: &Path) -> object_store::Error {
    write_failure(error, path, &Condition::Always)
}

pub(super) fn write_failure(error: Error, path: &Path, asked: &Condition) -> object_store::Error {
    use object_store::Error::{AlreadyExists, NotFound, Precondition};
    let wrap = match (&error, asked) {
        (Error::NotFound { .. } | Error::Replaced { deleted: true, .. }, _) => {
            |path, source| NotFound { path, source }
        }
        (Error::ConditionFailed { .. }, Condition::Absent) => {
            |path, source| AlreadyExists { path, source }
        }
        (Error::ConditionFailed { .. } | Error::Replaced { .. }, _) => {
            |path, source| Precondition { path, source }
        }
        _ => return generic(error),
    };
    wrap(path.to_string(), Source::from(error))
}
