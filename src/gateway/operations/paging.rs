//! What all listings have in common: a prefix, a delimiter, the size of a page, and how keys are written.

use s3s::dto::{CommonPrefix, EncodingType};
use s3s::{S3Result, s3_error};

use crate::gateway::limits;

/// How many entries a page gets when a client asks for `asked`.
pub(super) fn page_size(asked: Option<i32>) -> S3Result<usize> {
    match asked.map_or(Ok(limits::KEYS), usize::try_from) {
        Ok(asked) => Ok(asked.min(limits::KEYS)),
        Err(_) => Err(s3_error!(
            InvalidArgument,
            "the size of a page cannot be negative"
        )),
    }
}

/// What all listings are asked.
pub(super) struct Paging<'a> {
    pub bucket: &'a str,
    pub prefix: &'a str,
    pub delimiter: &'a str,
    pub most: usize,
    pub url_encoded: bool,
}

/// The paging in any of the types of input.
macro_rules! paging {
    ($input:expr, $most:ident) => {
        Paging {
            bucket: &$input.bucket,
            prefix: $input.prefix.as_deref().unwrap_or_default(),
            delimiter: $input.delimiter.as_deref().unwrap_or_default(),
            most: $crate::gateway::operations::paging::page_size($input.$most)?,
            url_encoded: $crate::gateway::operations::paging::is_url(
                $input.encoding_type.as_ref(),
            )?,
        }
    };
}

pub(super) use paging;

pub(super) fn is_url(encoding: Option<&EncodingType>) -> S3Result<bool> {
    match encoding.map(EncodingType::as_str) {
        None => Ok(false),
        Some(EncodingType::URL) => Ok(true),
        Some(_) => Err(s3_error!(
            InvalidArgument,
            "the only encoding type is `url`"
        )),
    }
}

impl Paging<'_> {
    /// A key, or a piece of one, as the client wants it written.
    pub fn show(&self, key: &str) -> String {
        if self.url_encoded {
            urlencoding::encode(key).replace("%2F", "/")
        } else {
            key.to_owned()
        }
    }

    pub fn shown_delimiter(&self) -> Option<String> {
        (!self.delimiter.is_empty()).then(|| self.show(self.delimiter))
    }

    pub fn folder(&self, key: &str) -> CommonPrefix {
        CommonPrefix {
            prefix: Some(self.show(key)),
        }
    }
}
