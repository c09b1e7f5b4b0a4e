//! Writing one file to a bucket: in one request if it is small, and otherwise in parts that are
//! sent in the background. Either way the file appears whole or not at all.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{MultipartId, ObjectStoreExt, PutPayload};
use tokio::sync::OnceCell;

use super::fault::Fault;
use super::lease::Permission;
use super::multipart::Multipart;
use super::parts::{Parts, held_bytes};
use super::runtime::{runtime, wait};
use crate::node::NodeWriter;
use crate::sync::Unpoisoned;

/// Beside its first part, an upload may always hold this many: one to fill and one to send.
const ASSURED_PARTS: usize = 2;
/// It may hold up to this many while all uploads together stay under the allowance.
const MOST_PARTS: usize = 8;
const ALLOWANCE: usize = 96 << 20;
/// How long a thread that runs ahead waits for those behind it. Not for ever, since they may be
/// waiting for it on another node.
const LONGEST_WAIT: Duration = Duration::from_millis(200);

pub(super) struct Upload(Arc<Shared>);

struct Shared {
    permission: Permission,
    key: Path,
    multipart: OnceCell<Multipart>,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    parts: Parts,
    sending: usize,
    sent: BTreeMap<usize, PartId>,
    fault: Option<Fault>,
    completed: bool,
}

impl State {
    fn check(&self) -> Result<(), Fault> {
        self.fault.clone().map_or(Ok(()), Err)
    }
}

impl Upload {
    pub fn new(permission: Permission, key: Path, size: Option<u64>) -> Result<Self, Fault> {
        let state = State {
            parts: Parts::new(size)?,
            sending: 0,
            sent: BTreeMap::new(),
            fault: None,
            completed: false,
        };
        Ok(Self(Arc::new(Shared {
            permission,
            key,
            multipart: OnceCell::new(),
            state: Mutex::new(state),
            changed: Condvar::new(),
        })))
    }

    /// Waits until there is memory for the part at `offset`, and returns where that part ends.
    fn make_room(&self, offset: u64) -> Result<(MutexGuard<'_, State>, u64), Fault> {
        let mut state = self.0.state.unpoisoned();
        let started = Instant::now();
        let (index, span) = state.parts.part_at(offset)?;
        let size = (span.end - span.start) as usize;
        loop {
            state.check()?;
            let held = state.parts.filling() + state.sending;
            let room =
                held < ASSURED_PARTS || (held < MOST_PARTS && held_bytes() + size <= ALLOWANCE);
            let stalled = state.sending == 0 && started.elapsed() >= LONGEST_WAIT;
            if room || stalled || !state.parts.is_ahead(index) {
                return Ok((state, span.end));
            }
            let waited = self.0.changed.wait_timeout(state, LONGEST_WAIT);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    fn send(
        &self,
        mut state: MutexGuard<'_, State>,
        index: usize,
        part: Bytes,
    ) -> Result<(), Fault> {
        let runtime = runtime()?;
        state.sending += 1;
        drop(state);
        let shared = Arc::clone(&self.0);
        // A task of its own, so that even a panic in it is counted and nobody waits for ever.
        let task = runtime.spawn(Arc::clone(&shared).put_part(index, part));
        runtime.spawn(async move {
            let panicked = |_| Err(Fault::new(ErrorKind::Other, "the S3 client panicked"));
            let outcome = task.await.unwrap_or_else(panicked);
            let mut state = shared.state.unpoisoned();
            state.sending -= 1;
            match outcome {
                Ok(id) => _ = state.sent.insert(index, id),
                Err(fault) => _ = state.fault.get_or_insert(fault),
            }
            shared.changed.notify_all();
        });
        Ok(())
    }

    /// Waits for the parts that are being sent.
    fn drain(&self) -> MutexGuard<'_, State> {
        let state = self.0.state.unpoisoned();
        let drained = self.0.changed.wait_while(state, |state| state.sending > 0);
        drained.unwrap_or_else(PoisonError::into_inner)
    }
}

impl Shared {
    async fn put_part(self: Arc<Self>, index: usize, part: Bytes) -> Result<PartId, Fault> {
        let Self {
            permission, key, ..
        } = &*self;
        let s3 = &permission.client.s3;
        let begin = || async {
            self.state.unpoisoned().check()?;
            permission
                .write(|| Multipart::begin(&permission.client, key))
                .await
        };
        let id = &self.multipart.get_or_try_init(begin).await?.id;
        let put = || s3.put_part(key, id, index, part.clone().into());
        permission
            .client
            .window
            .send(part.len(), permission.write(put))
            .await
    }

    async fn put_whole(self: Arc<Self>, content: PutPayload) -> Result<(), Fault> {
        let Self {
            permission, key, ..
        } = &*self;
        let upload = permission.write(|| permission.client.s3.put(key, content.clone()));
        let window = &permission.client.window;
        window
            .send(content.content_length(), upload)
            .await
            .map(drop)
    }

    async fn complete(self: Arc<Self>, parts: Vec<PartId>, size: u64) -> Result<(), Fault> {
        let Self {
            permission, key, ..
        } = &*self;
        let Some(multipart) = self.multipart.get() else {
            return Err(Fault::new(ErrorKind::Other, "the upload was never begun"));
        };
        let completed = permission
            .write(|| multipart.complete(&permission.client, key, &parts))
            .await;
        multipart
            .judge(&permission.client, key, size, completed)
            .await
    }

    /// Needs no lease, since it takes away nothing that anyone else can see.
    async fn abort(self: Arc<Self>, id: MultipartId) -> Result<(), Fault> {
        let client = &self.permission.client;
        let abort = || client.s3.abort_multipart(&self.key, &id);
        client.change(abort).await
    }
}

impl NodeWriter for Upload {
    fn write_at(&self, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let (mut state, end) = self.make_room(offset)?;
            let (here, rest) = bytes.split_at(bytes.len().min((end - offset) as usize));
            let (index, _) = state.parts.part_at(offset)?;
            if state.parts.is_ahead(index) {
                // Others may be waiting to begin the same part.
                self.0.changed.notify_all();
            }
            if let Some((index, part)) = state.parts.write(offset, here)? {
                self.send(state, index, part)?;
            }
            offset += here.len() as u64;
            bytes = rest;
        }
        Ok(())
    }

    fn finish(self: Box<Self>, size: u64) -> io::Result<()> {
        let mut state = self.0.state.unpoisoned();
        state.check()?;
        let rest = state.parts.finish(size)?;
        let begun = state.sending + state.sent.len() > 0;
        drop(state);
        if !begun {
            let content = rest.into_iter().map(|(_, part)| part).collect();
            return Ok(wait(Arc::clone(&self.0).put_whole(content))?);
        }
        for (index, part) in rest {
            self.send(self.0.state.unpoisoned(), index, part)?;
        }
        let mut state = self.drain();
        state.check()?;
        let parts = std::mem::take(&mut state.sent).into_values().collect();
        drop(state);
        wait(Arc::clone(&self.0).complete(parts, size))?;
        self.0.state.unpoisoned().completed = true;
        Ok(())
    }
}

impl Drop for Upload {
    /// Blocks, since the process may be about to end. A part that landed after the abort would be
    /// kept and charged for, so those under way are awaited first.
    fn drop(&mut self) {
        let completed = self.drain().completed;
        if !completed && let Some(multipart) = self.0.multipart.get() {
            // What an unreachable server keeps is left to the bucket's lifecycle rule.
            let _ = wait(Arc::clone(&self.0).abort(multipart.id.clone()));
        }
    }
}
