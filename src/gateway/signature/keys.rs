//! The pairs of keys that requests are signed with.

use s3s::{S3Result, s3_error};

use crate::{Error, Result};

const SHORTEST_SECRET: usize = 8;

pub(super) struct Pair {
    access: String,
    pub secret: String,
    pub may_write: bool,
}

#[derive(Default)]
pub(in crate::gateway) struct Keys(Vec<Pair>);

impl Keys {
    pub fn add(&mut self, access: &str, secret: &str, may_write: bool) -> Result<()> {
        // These two divide the fields of a signature.
        let fits = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'/' | b',');
        if access.is_empty() || !access.bytes().all(fits) {
            return Err(Error::invalid(
                "an access key is printable ASCII with no space, `/` or `,`",
            ));
        }
        if secret.len() < SHORTEST_SECRET {
            return Err(Error::invalid(format!(
                "a secret key has at least {SHORTEST_SECRET} characters"
            )));
        }
        // An access key is no secret, so whoever had a shared secret could sign as either.
        if self
            .0
            .iter()
            .any(|pair| pair.access == access || pair.secret == secret)
        {
            return Err(Error::invalid(
                "each pair of keys needs an access key and a secret of its own",
            ));
        }
        self.0.push(Pair {
            access: access.to_owned(),
            secret: secret.to_owned(),
            may_write,
        });
        Ok(())
    }

    pub(super) fn find(&self, access: &str) -> S3Result<&Pair> {
        let found = self.0.iter().find(|pair| pair.access == access);
        found.ok_or_else(|| s3_error!(InvalidAccessKeyId, "the gateway has another access key"))
    }
}
