//! The parameters of a request.

use std::collections::BTreeMap;

use hyper::Uri;
use s3s::{S3Result, s3_error};
use url::form_urlencoded;

/// Decoded, and each given once.
pub(super) struct Query(BTreeMap<String, String>);

impl Query {
    /// A name that is given twice is refused, since its signer and its reader might each take another.
    pub fn parse(uri: &Uri) -> S3Result<Self> {
        let mut parameters = BTreeMap::new();
        for (name, value) in form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()) {
            if parameters
                .insert(name.to_string(), value.into_owned())
                .is_some()
            {
                return Err(s3_error!(
                    InvalidArgument,
                    "the parameter {name:?} is given twice"
                ));
            }
        }
        Ok(Self(parameters))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }
}
