//! The operations that the gateway has. `s3s` answers any other with `NotImplemented`.

mod acl;
mod buckets;
mod complete;
mod delete;
mod get;
mod list;
mod list_uploads;
mod multipart;
mod names;
mod paging;
mod put;
mod source;
mod tagging;

use std::sync::Arc;

use s3s::dto::*;
use s3s::{S3, S3Request, S3Response, S3Result};

use super::asked::Asked;
use super::context::Context;

pub(super) struct Operations(pub Arc<Context>);

impl Operations {
    /// A client's mistakes are for the client to hear of. The store's failures are logged.
    fn answer<T>(&self, operation: &str, outcome: S3Result<T>) -> S3Result<S3Response<T>> {
        if let Err(error) = &outcome
            && error
                .status_code()
                .is_some_and(|status| matches!(status.as_u16(), 500 | 503))
        {
            let cause = error.message().unwrap_or(error.code().as_str());
            self.0.log.line(format_args!("{operation} failed: {cause}"));
        }
        outcome.map(S3Response::new)
    }
}

/// Gives back the headers that were hidden from `s3s`.
fn with_own_headers<T>(mut request: S3Request<T>) -> S3Result<S3Request<T>> {
    request
        .headers
        .extend(Asked::of(&request.extensions)?.own_headers.clone());
    Ok(request)
}

/// A `blocking` handler runs on a thread of its own. A `streaming` one is async.
macro_rules! operations {
    (
        blocking { $($name:ident($input:ty) -> $output:ty = $handler:path;)* }
        streaming { $($stream_name:ident($stream_input:ty) -> $stream_output:ty = $stream_handler:path;)* }
    ) => {
        #[async_trait::async_trait]
        impl S3 for Operations {
            $(async fn $name(&self, request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                let request = with_own_headers(request)?;
                let outcome = self.0.run(|context| $handler(context, request)).await;
                self.answer(stringify!($name), outcome)
            })*

            $(async fn $stream_name(
                &self,
                request: S3Request<$stream_input>,
            ) -> S3Result<S3Response<$stream_output>> {
                let outcome = $stream_handler(&self.0, with_own_headers(request)?).await;
                self.answer(stringify!($stream_name), outcome)
            })*
        }
    };
}

operations! {
    blocking {
        create_bucket(CreateBucketInput) -> CreateBucketOutput = buckets::create;
        head_bucket(HeadBucketInput) -> HeadBucketOutput = buckets::head;
        get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = buckets::location;
        list_buckets(ListBucketsInput) -> ListBucketsOutput = buckets::list;
        delete_bucket(DeleteBucketInput) -> DeleteBucketOutput = buckets::delete;
        get_bucket_versioning(GetBucketVersioningInput)
            -> GetBucketVersioningOutput = buckets::versioning;
        get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput = acl::of_bucket;
        put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput = acl::set_for_bucket;

        get_object_attributes(GetObjectAttributesInput)
            -> GetObjectAttributesOutput = get::attributes;
        head_object(HeadObjectInput) -> HeadObjectOutput = get::head;
        get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = tagging::get;
        put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput = tagging::put;
        delete_object_tagging(DeleteObjectTaggingInput)
            -> DeleteObjectTaggingOutput = tagging::delete;
        get_object_acl(GetObjectAclInput) -> GetObjectAclOutput = acl::of_object;
        put_object_acl(PutObjectAclInput) -> PutObjectAclOutput = acl::set_for_object;
        list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput = list::versions;
        list_objects(ListObjectsInput) -> ListObjectsOutput = list::version_1;
        list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = list::version_2;
        delete_object(DeleteObjectInput) -> DeleteObjectOutput = delete::one;
        delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = delete::many;

        create_multipart_upload(CreateMultipartUploadInput)
            -> CreateMultipartUploadOutput = multipart::create;
        list_parts(ListPartsInput) -> ListPartsOutput = multipart::list_parts;
        list_multipart_uploads(ListMultipartUploadsInput)
            -> ListMultipartUploadsOutput = list_uploads::list;
        complete_multipart_upload(CompleteMultipartUploadInput)
            -> CompleteMultipartUploadOutput = complete::complete;
        abort_multipart_upload(AbortMultipartUploadInput)
            -> AbortMultipartUploadOutput = multipart::abort;
    }
    streaming {
        get_object(GetObjectInput) -> GetObjectOutput = get::get;
        put_object(PutObjectInput) -> PutObjectOutput = put::put;
        copy_object(CopyObjectInput) -> CopyObjectOutput = put::copy;
        upload_part(UploadPartInput) -> UploadPartOutput = multipart::put_part;
        upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = multipart::copy_part;
    }
}
