//! Storing content as it arrives. Nothing is committed until all of it has been checked.

use std::io::Write;
use std::sync::Arc;
use std::thread;

use bytes::Bytes;
use futures_util::TryStreamExt;
use s3s::{S3Error, S3Result, s3_error};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use super::body::Content;
use super::claims::{Claims, Summer, Sums};
use crate::adapter::blocking::DropAside;
use crate::gateway::context::Context;
use crate::gateway::limits;
use crate::{Error, ObjectInfo, PutOptions, Result, Source, Writer};

/// Where content goes, and with what.
#[derive(Clone)]
pub struct Destination {
    pub name: String,
    pub options: PutOptions,
}

/// Stores `content` with its sums, if it is all that `claims` say. It is durable on return.
pub async fn store(
    context: &Arc<Context>,
    content: Content,
    claims: Claims,
    to: Destination,
) -> S3Result<ObjectInfo> {
    if content.length <= limits::SMALL_BODY_BYTES {
        store_whole(context, content, claims.summer(), to).await
    } else {
        store_streaming(context, content, claims.summer(), to).await
    }
}

fn with_sums(options: PutOptions, sums: &Sums) -> PutOptions {
    let options = options.e_tag(hex::encode(sums.md5));
    match &sums.checksum {
        Some(checksum) => checksum.add_to(options),
        None => options,
    }
}

async fn store_whole(
    context: &Arc<Context>,
    mut content: Content,
    mut summer: Summer,
    to: Destination,
) -> S3Result<ObjectInfo> {
    let mut bytes = Vec::with_capacity(content.length as usize);
    while let Some(piece) = content.pieces.try_next().await? {
        bytes.extend_from_slice(&piece);
    }
    let put = move |context: &Arc<Context>| {
        summer.update(&bytes);
        let options = with_sums(to.options, &summer.check()?);
        let written = context
            .store
            .put_with(&to.name, Source::Bytes(&bytes), &options)?;
        context.wrote(&to.name, &written.missed);
        Ok(written.object)
    };
    context.run(put).await
}

/// Some content on its way to the store, and its share of the memory allowed for that.
type Piece = (Bytes, OwnedSemaphorePermit);

/// MD5 is slower than all the rest together and cannot be split. So it has a thread of its own,
/// between this task, which receives, and a thread that encodes.
async fn store_streaming(
    context: &Arc<Context>,
    content: Content,
    summer: Summer,
    to: Destination,
) -> S3Result<ObjectInfo> {
    let place = context.uploads.take(&content.peer).await?;
    let (to_sum, unsummed) = mpsc::channel(8);
    // Longer, since the writer takes nothing while it encodes a group of stripes.
    let (to_write, unwritten) = mpsc::channel(64);
    let summing = start_thread(move || sum_all(summer, unsummed, &to_write))?;
    let writing = start_thread({
        let context = Arc::clone(context);
        let to = to.clone();
        move || (write_all(&context, &to, unwritten), place)
    })?;
    let received = receive_all(context, content, to_sum).await;
    let (writer, _place) = writing.await.map_err(S3Error::internal_error)?;
    let writer = writer?;
    let summer = summing.await.map_err(S3Error::internal_error)?;
    received?;

    let options = with_sums(to.options, &summer.check()?);
    let _turn = context.encoders.acquire().await;
    let commit = move |context: &Arc<Context>| {
        let written = writer.into_inner().finish_with(&options)?;
        context.wrote(&to.name, &written.missed);
        Ok(written.object)
    };
    context.run(commit).await
}

/// Runs `work` on a thread of its own. Under a limit on threads the runtime would queue it, perhaps
/// behind a step that waits for it.
fn start_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> S3Result<oneshot::Receiver<T>> {
    let (sender, receiver) = oneshot::channel();
    let runtime = Handle::current();
    let started = thread::Builder::new().spawn(move || {
        let _inside = runtime.enter();
        let _ = sender.send(work());
    });
    match started {
        Ok(_) => Ok(receiver),
        Err(cause) => Err(s3_error!(SlowDown, "cannot start a thread: {cause}")),
    }
}

/// Each of these three steps stops early only if a later one has failed, which that one reports.
async fn receive_all(
    context: &Context,
    mut content: Content,
    next: mpsc::Sender<Piece>,
) -> S3Result {
    while let Some(bytes) = content.pieces.try_next().await? {
        let share = bytes.len().min(limits::QUEUED_BYTES) as u32;
        let share = Arc::clone(&context.queued_bytes)
            .acquire_many_owned(share)
            .await;
        if next
            .send((bytes, share.map_err(S3Error::internal_error)?))
            .await
            .is_err()
        {
            break;
        }
    }
    Ok(())
}

fn sum_all(
    mut summer: Summer,
    mut pieces: mpsc::Receiver<Piece>,
    next: &mpsc::Sender<Piece>,
) -> Summer {
    while let Some(piece) = pieces.blocking_recv() {
        summer.update(&piece.0);
        if next.blocking_send(piece).is_err() {
            break;
        }
    }
    summer
}

fn write_all(
    context: &Context,
    to: &Destination,
    mut pieces: mpsc::Receiver<Piece>,
) -> Result<DropAside<Writer>> {
    let mut writer = context.store.lazy_writer(&to.name, &to.options)?;
    while let Some((bytes, _share)) = pieces.blocking_recv() {
        let _turn = Handle::current().block_on(context.encoders.acquire());
        writer
            .write_all(&bytes)
            .map_err(Error::io("write the object"))?;
    }
    Ok(DropAside::new(writer))
}
