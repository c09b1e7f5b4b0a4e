//! An object's tags. One attribute holds them all, written as the header `x-amz-tagging` is.

use std::collections::BTreeMap;

use hyper::HeaderMap;
use s3s::{S3Result, s3_error};
use url::form_urlencoded;

use super::text;
use crate::adapter::attributes::Key;
use crate::{ObjectInfo, PutOptions};

pub const ATTRIBUTE: Key = Key::Header("s3-tags");
const MOST: usize = 10;
const LONGEST_KEY: usize = 128;
const LONGEST_VALUE: usize = 256;

#[derive(Default)]
pub struct Tags(pub BTreeMap<String, String>);

impl Tags {
    pub fn new(pairs: impl IntoIterator<Item = (String, String)>) -> S3Result<Self> {
        let mut tags = BTreeMap::new();
        for (key, value) in pairs {
            if !(1..=LONGEST_KEY).contains(&key.chars().count())
                || value.chars().count() > LONGEST_VALUE
            {
                return Err(s3_error!(
                    InvalidTag,
                    "a tag's key has 1 to {LONGEST_KEY} characters, and its value up to {LONGEST_VALUE}"
                ));
            }
            if tags.insert(key, value).is_some() || tags.len() > MOST {
                return Err(s3_error!(
                    InvalidTag,
                    "an object has up to {MOST} tags, each with a key of its own"
                ));
            }
        }
        Ok(Self(tags))
    }

    pub fn of_request(headers: &HeaderMap) -> S3Result<Self> {
        let header = text(headers, "x-amz-tagging").unwrap_or_default();
        Self::new(form_urlencoded::parse(header.as_bytes()).into_owned())
    }

    pub fn stored(info: &ObjectInfo) -> Self {
        let stored = info.attributes.get(&ATTRIBUTE.stored());
        let stored = stored.map(String::as_bytes).unwrap_or_default();
        Self(form_urlencoded::parse(stored).into_owned().collect())
    }

    pub fn add_to(&self, options: PutOptions) -> PutOptions {
        if self.0.is_empty() {
            return options;
        }
        let text = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(&self.0)
            .finish();
        options.attribute(ATTRIBUTE.stored(), text)
    }
}
