//! The `x-amz-checksum-` family.

use base64_simd::STANDARD as BASE64;
use crc_fast::CrcAlgorithm;
use hyper::HeaderMap;
use s3s::checksum::ChecksumHasher;
use s3s::dto::{ChecksumAlgorithm, ChecksumType};
use s3s::{S3Result, s3_error};

use super::text;
use crate::adapter::attributes::Key;
use crate::{ObjectInfo, PutOptions};

const PREFIX: &str = "x-amz-checksum-";
/// Holds the algorithm's name, a space and the value.
const ATTRIBUTE: Key = Key::Header("s3-checksum");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

/// The field for an algorithm, in any of the many types of `s3s` that have one for each.
macro_rules! field {
    ($fields:expr, $algorithm:expr) => {{
        use $crate::gateway::headers::checksum::Algorithm;
        match $algorithm {
            Algorithm::Crc32 => &mut $fields.checksum_crc32,
            Algorithm::Crc32c => &mut $fields.checksum_crc32c,
            Algorithm::Crc64Nvme => &mut $fields.checksum_crc64nvme,
            Algorithm::Sha1 => &mut $fields.checksum_sha1,
            Algorithm::Sha256 => &mut $fields.checksum_sha256,
        }
    }};
}

/// `$fields` with an optional [`Checksum`] filled in.
macro_rules! with_checksum {
    ($fields:expr, $checksum:expr) => {{
        let mut fields = $fields;
        if let Some(checksum) = $checksum {
            *$crate::gateway::headers::checksum::field!(fields, checksum.algorithm) =
                Some(checksum.value);
        }
        fields
    }};
}

pub(in crate::gateway) use {field, with_checksum};

impl Algorithm {
    pub const ALL: [Self; 5] = [
        Self::Crc32,
        Self::Crc32c,
        Self::Crc64Nvme,
        Self::Sha1,
        Self::Sha256,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Crc32 => ChecksumAlgorithm::CRC32,
            Self::Crc32c => ChecksumAlgorithm::CRC32C,
            Self::Crc64Nvme => ChecksumAlgorithm::CRC64NVME,
            Self::Sha1 => ChecksumAlgorithm::SHA1,
            Self::Sha256 => ChecksumAlgorithm::SHA256,
        }
    }

    pub fn parse(name: &str) -> S3Result<Self> {
        let known = Self::ALL
            .into_iter()
            .find(|known| known.name().eq_ignore_ascii_case(name));
        known.ok_or_else(|| {
            s3_error!(
                NotImplemented,
                "lrrc does not support the checksum {name:?}"
            )
        })
    }

    /// The one that a request names, whether in a header, for its trailer or with a value.
    pub fn of_request(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let names = headers
            .keys()
            .map(|name| name.as_str())
            .chain(text(headers, "x-amz-trailer"));
        let with_values = names
            .filter_map(|name| name.strip_prefix(PREFIX))
            .filter(|name| !matches!(*name, "algorithm" | "mode" | "type"));
        let named = ["x-amz-checksum-algorithm", "x-amz-sdk-checksum-algorithm"];
        let mut found = None;
        for name in with_values.chain(named.iter().filter_map(|name| text(headers, name))) {
            let algorithm = Self::parse(name)?;
            if found
                .replace(algorithm)
                .is_some_and(|other| other != algorithm)
            {
                return Err(s3_error!(
                    InvalidRequest,
                    "a request may name only one checksum"
                ));
            }
        }
        Ok(found)
    }

    /// The value that `headers` give for it.
    pub fn value_in(self, headers: &HeaderMap) -> Option<&str> {
        text(headers, &format!("{PREFIX}{}", self.name()))
    }

    /// The CRC that it is, and its size in bytes.
    pub fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Self::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Self::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Self::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            Self::Sha1 | Self::Sha256 => None,
        }
    }
}

/// A checksum in the making.
pub struct Hasher {
    algorithm: Algorithm,
    hasher: ChecksumHasher,
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let mut hasher = ChecksumHasher::default();
        match algorithm {
            Algorithm::Crc32 => hasher.crc32 = Some(Default::default()),
            Algorithm::Crc32c => hasher.crc32c = Some(Default::default()),
            Algorithm::Crc64Nvme => hasher.crc64nvme = Some(Default::default()),
            Algorithm::Sha1 => hasher.sha1 = Some(Default::default()),
            Algorithm::Sha256 => hasher.sha256 = Some(Default::default()),
        }
        Self { algorithm, hasher }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.hasher.update(bytes);
    }

    pub fn finish(self) -> Checksum {
        let Self { algorithm, hasher } = self;
        let mut fields = hasher.finalize();
        let value = field!(fields, algorithm).take().unwrap_or_default();
        Checksum { algorithm, value }
    }
}

#[derive(Clone)]
pub struct Checksum {
    pub algorithm: Algorithm,
    /// In base64. For a checksum of the parts' checksums, a dash and their number follow.
    pub value: String,
}

impl Checksum {
    /// The one that an object was uploaded with.
    pub fn stored(info: &ObjectInfo) -> Option<Self> {
        let (name, value) = info.attributes.get(&ATTRIBUTE.stored())?.split_once(' ')?;
        let algorithm = Algorithm::parse(name).ok()?;
        let value = value.to_owned();
        Some(Self { algorithm, value })
    }

    /// The one that the store keeps for every object.
    pub fn native(info: &ObjectInfo) -> Self {
        Self {
            algorithm: Algorithm::Crc64Nvme,
            value: BASE64.encode_to_string(info.checksum.to_be_bytes()),
        }
    }

    /// The one that an answer gives.
    pub fn shown(info: &ObjectInfo) -> Self {
        Self::stored(info).unwrap_or_else(|| Self::native(info))
    }

    pub fn add_to(&self, options: PutOptions) -> PutOptions {
        options.attribute(
            ATTRIBUTE.stored(),
            format!("{} {}", self.algorithm.name(), self.value),
        )
    }

    pub fn kind(&self) -> ChecksumType {
        kind(self.value.contains('-'))
    }

    /// Fails unless this is what the client `claimed`, with or without the number of parts.
    pub fn check(&self, claimed: &str) -> S3Result {
        let without_count = self.value.split('-').next();
        if claimed != self.value && Some(claimed) != without_count {
            return Err(s3_error!(
                BadDigest,
                "the content does not have the {} that was given",
                self.algorithm.name()
            ));
        }
        Ok(())
    }

    /// The checksum of the checksums of `parts`, unless one of them has none of this algorithm.
    pub fn composite(algorithm: Algorithm, parts: &[ObjectInfo]) -> Option<Self> {
        let mut hasher = Hasher::new(algorithm);
        for part in parts {
            hasher.update(&digest(algorithm, part)?);
        }
        let value = format!("{}-{}", hasher.finish().value, parts.len());
        Some(Self { algorithm, value })
    }

    /// The CRC of `parts` laid end to end, unless one of them has none of this algorithm.
    pub fn combined(algorithm: Algorithm, parts: &[ObjectInfo]) -> Option<Self> {
        let (crc, width) = algorithm.crc()?;
        let mut whole = 0;
        for part in parts.iter().filter(|part| part.size > 0) {
            let number = |number: u64, byte: u8| number << 8 | u64::from(byte);
            let next = digest(algorithm, part)?.into_iter().fold(0, number);
            whole = crc_fast::checksum_combine(crc, whole, next, part.size);
        }
        let value = BASE64.encode_to_string(&whole.to_be_bytes()[8 - width..]);
        Some(Self { algorithm, value })
    }

    pub fn of(algorithm: Algorithm, info: &ObjectInfo) -> Option<Self> {
        let mut known = Self::stored(info).into_iter().chain([Self::native(info)]);
        known.find(|checksum| checksum.algorithm == algorithm)
    }
}

/// S3's name for a checksum of the parts' checksums, or else for one of the content.
pub fn kind(is_composite: bool) -> ChecksumType {
    ChecksumType::from_static(if is_composite {
        ChecksumType::COMPOSITE
    } else {
        ChecksumType::FULL_OBJECT
    })
}

fn digest(algorithm: Algorithm, part: &ObjectInfo) -> Option<Vec<u8>> {
    BASE64
        .decode_to_vec(Checksum::of(algorithm, part)?.value)
        .ok()
}
