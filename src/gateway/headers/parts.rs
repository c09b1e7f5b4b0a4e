//! The sizes of the parts that an object was uploaded in.

use std::iter;
use std::ops::Range;

use hyper::StatusCode;
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};

use crate::adapter::attributes::Key;
use crate::gateway::limits::PARTS;
use crate::{ObjectInfo, PutOptions};

/// Runs of equal parts, as in `5242880*3,100*1`.
const ATTRIBUTE: Key = Key::Header("s3-parts");
/// Enough for about 50 runs. With more, the sizes are not kept.
const LONGEST: usize = 512;

pub fn add_to(options: PutOptions, parts: &[ObjectInfo]) -> PutOptions {
    let runs = parts.chunk_by(|a, b| a.size == b.size);
    let text = Vec::from_iter(runs.map(|run| format!("{}*{}", run[0].size, run.len()))).join(",");
    if text.len() > LONGEST {
        return options;
    }
    options.attribute(ATTRIBUTE.stored(), text)
}

/// How many parts it has, if it came from a multipart upload. Its e-tag ends in that number.
pub fn count(info: &ObjectInfo) -> Option<i32> {
    let (md5, count) = info.e_tag.as_ref()?.split_once('-')?;
    count.parse().ok().filter(|_| md5.len() == 32)
}

/// `None` if they were not kept.
pub fn sizes(info: &ObjectInfo) -> Option<Vec<u64>> {
    if count(info).is_none() {
        return Some(vec![info.size]);
    }
    let mut sizes = Vec::new();
    for run in info.attributes.get(&ATTRIBUTE.stored())?.split(',') {
        let (size, count) = run.split_once('*')?;
        let count = count
            .parse()
            .ok()
            .filter(|&count| count <= PARTS - sizes.len())?;
        sizes.extend(iter::repeat_n(size.parse::<u64>().ok()?, count));
    }
    let total = sizes
        .iter()
        .try_fold(0, |total, &size| size.checked_add(total));
    (total == Some(info.size)).then_some(sizes)
}

/// The bytes of one part, counted from 1.
pub fn range(info: &ObjectInfo, number: i32) -> S3Result<Range<u64>> {
    let Ok(number @ 1..=PARTS) = usize::try_from(number) else {
        return Err(s3_error!(
            InvalidArgument,
            "parts are numbered from 1 to {PARTS}"
        ));
    };
    let sizes = sizes(info).ok_or_else(|| {
        s3_error!(
            NotImplemented,
            "the sizes of this object's parts were not kept; ask for a range"
        )
    })?;
    let Some(size) = sizes.get(number - 1) else {
        let code = S3ErrorCode::Custom("InvalidPartNumber".into());
        let mut error =
            S3Error::with_message(code, format!("the last part is number {}", sizes.len()));
        error.set_status_code(StatusCode::RANGE_NOT_SATISFIABLE);
        return Err(error);
    };
    let start = sizes[..number - 1].iter().sum();
    Ok(start..start + size)
}
