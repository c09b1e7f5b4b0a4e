//! The content that is to be stored.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use s3s::dto::StreamingBlob;
use s3s::stream::ByteStream;
use s3s::{S3Request, S3Result, s3_error};

use crate::gateway::asked::{Asked, incomplete};
use crate::gateway::peer::Peer;
use crate::shard::Geometry;

/// It is whole only if `pieces` ends with no error.
pub struct Content {
    pub length: u64,
    pub pieces: BoxStream<'static, S3Result<Bytes>>,
    /// Who wants it stored.
    pub(in crate::gateway) peer: Arc<Peer>,
}

impl Content {
    pub fn of_request<T>(request: &S3Request<T>, body: Option<StreamingBlob>) -> S3Result<Self> {
        let body = body.unwrap_or_else(|| s3s::Body::empty().into());
        let length = body.remaining_length().exact();
        let length = length.ok_or_else(|| s3_error!(MissingContentLength))? as u64;
        if length > Geometry::MAX_LENGTH {
            return Err(s3_error!(EntityTooLarge, "an object may have 1 PiB"));
        }
        let asked = Asked::of(&request.extensions)?;
        let peer = Arc::clone(&asked.peer);
        // Only XML needs to be kept. The true cause of a failure takes the place of this one in the answer.
        let pass_on = move |piece: Result<Bytes, _>| {
            asked.received.take();
            piece.map_err(|_| incomplete())
        };
        Ok(Self {
            length,
            pieces: body.map(pass_on).boxed(),
            peer,
        })
    }
}
