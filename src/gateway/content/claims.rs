//! The sums that a client gives for a body, and checking them.

use std::sync::Arc;

use hyper::header::HeaderValue;
use s3s::crypto::{Checksum as _, Md5};
use s3s::{S3Request, S3Result, s3_error};

use crate::gateway::asked::Asked;
use crate::gateway::headers::checksum::{Algorithm, Checksum, Hasher};

pub struct Claims {
    md5: Option<Vec<u8>>,
    /// The checksum to compute, whether or not a value is claimed for it.
    pub algorithm: Option<Algorithm>,
    checksum: Claim,
}

enum Claim {
    None,
    Given(String),
    /// It follows the body.
    Trailing(Arc<Asked>),
}

impl Claims {
    pub fn of<T>(request: &S3Request<T>) -> S3Result<Self> {
        let headers = &request.headers;
        let decode = |md5: &HeaderValue| {
            let md5 = base64_simd::STANDARD
                .decode_to_vec(md5)
                .ok()
                .filter(|md5| md5.len() == 16);
            md5.ok_or_else(|| s3_error!(InvalidDigest, "Content-MD5 is not 16 bytes in base64"))
        };
        let algorithm = Algorithm::of_request(headers)?;
        let checksum = match algorithm.and_then(|algorithm| algorithm.value_in(headers)) {
            Some(value) => Claim::Given(value.to_owned()),
            None if headers.contains_key("x-amz-trailer") => {
                Claim::Trailing(Asked::of(&request.extensions)?)
            }
            None => Claim::None,
        };
        let md5 = headers.get("content-md5").map(decode).transpose()?;
        Ok(Self {
            md5,
            algorithm,
            checksum,
        })
    }

    /// For content that comes from the store.
    pub fn none(algorithm: Option<Algorithm>) -> Self {
        Self {
            md5: None,
            algorithm,
            checksum: Claim::None,
        }
    }

    pub fn summer(self) -> Summer {
        Summer {
            md5: Md5::new(),
            hasher: self.algorithm.map(Hasher::new),
            claims: self,
        }
    }
}

/// The body of a request that `s3s` has parsed, if it has the sums that are claimed for it.
pub fn checked_xml<T>(request: &S3Request<T>) -> S3Result<String> {
    let xml = Asked::of(&request.extensions)?.received.take().concat();
    let mut summer = Claims::of(request)?.summer();
    summer.update(&xml);
    summer.check()?;
    let xml = String::from_utf8_lossy(&xml);
    // `s3s` drops what is in such a section.
    if xml.contains("<![CDATA[") {
        return Err(s3_error!(
            MalformedXML,
            "write text with escapes, not in CDATA sections"
        ));
    }
    Ok(xml.into_owned())
}

/// Sums a body as it goes by.
pub struct Summer {
    claims: Claims,
    md5: Md5,
    hasher: Option<Hasher>,
}

/// The sums of a body that is what its sender claimed.
pub struct Sums {
    pub md5: [u8; 16],
    pub checksum: Option<Checksum>,
}

impl Summer {
    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        if let Some(hasher) = &mut self.hasher {
            hasher.update(bytes);
        }
    }

    /// To be called when the body has ended.
    pub fn check(self) -> S3Result<Sums> {
        let md5 = self.md5.finalize();
        if self.claims.md5.is_some_and(|claimed| claimed != md5) {
            return Err(s3_error!(
                BadDigest,
                "the body does not have its Content-MD5"
            ));
        }
        let checksum = self.hasher.map(Hasher::finish);
        match (&checksum, self.claims.checksum) {
            (None, _) | (_, Claim::None) => {}
            (Some(checksum), Claim::Given(claimed)) => checksum.check(&claimed)?,
            (Some(checksum), Claim::Trailing(asked)) => {
                let trailer = asked.received.trailers.get().cloned().unwrap_or_default();
                let missing = || {
                    s3_error!(
                        IncompleteBody,
                        "the body lacks the trailer that was announced"
                    )
                };
                checksum.check(checksum.algorithm.value_in(&trailer).ok_or_else(missing)?)?;
            }
        }
        Ok(Sums { md5, checksum })
    }
}
