//! The [`Node`] whose directory is at the far end of a link.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, Weak};

use super::connector::Connector;
use super::frame::MAX_DATA;
use super::inbox::Call;
use super::link::Link;
use super::message::{HEAD, MAX_NAME, Request};
use crate::node::{
    Node, NodeFile, NodeKind, NodeLock, NodeWriter, PacketRequest, WriteHint, relative_path,
};
use crate::sync::Unpoisoned;

/// The most bytes of names in one listing: over ten million files.
const MAX_LISTING: usize = 1 << 30;
/// The data in one `Write`.
const WRITE_BYTES: usize = 1 << 20;
/// Room for the positions of all the packets that one request can name.
const MAX_POSITIONS: usize = 256 * 16 * 8;

pub(super) struct SshNode {
    url: String,
    connector: Arc<Connector>,
    tenure: Mutex<Weak<Tenure>>,
}

/// The link that writes use for as long as any lock taken on it is held. A later link would know
/// nothing of the lock, nor of the files that its sync is meant to cover.
struct Tenure(Arc<Link>);

/// Something that the far side holds until this is dropped.
struct Handle {
    link: Arc<Link>,
    id: u64,
    is_open: bool,
}

impl Handle {
    fn new(link: Arc<Link>, call: &Call) -> Self {
        let (id, is_open) = (call.id, true);
        Self { link, id, is_open }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.is_open {
            // If this fails the link is dead, which has closed it too.
            let _ = self.link.send(self.id, &Request::Close);
        }
    }
}

fn nothing(body: &[u8]) -> Option<()> {
    body.is_empty().then_some(())
}

fn checked(name: &str) -> io::Result<&str> {
    relative_path(name).map(|_| name)
}

impl SshNode {
    pub fn new(url: &str, connector: Arc<Connector>) -> Self {
        Self {
            url: url.to_owned(),
            connector,
            tenure: Mutex::default(),
        }
    }

    fn locked_link(&self) -> io::Result<Arc<Link>> {
        let tenure = self.tenure.unpoisoned().upgrade();
        let link = tenure.map(|tenure| Arc::clone(&tenure.0));
        link.ok_or_else(|| io::Error::other("the node is not locked"))
    }

    fn change(&self, request: &Request) -> io::Result<()> {
        let link = self.locked_link()?;
        link.finish(&link.begin(request, 0)?, nothing)
    }

    /// Does not wait, so that a small file costs one round trip from start to finish.
    fn writer(&self, request: &Request) -> io::Result<Box<dyn NodeWriter>> {
        let link = self.locked_link()?;
        let call = link.begin(request, 0)?;
        Ok(Box::new(SshWriter {
            handle: Handle::new(link, &call),
            outcome: Mutex::new(Ok(call)),
        }))
    }
}

impl fmt::Debug for SshNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SshNode").field(&self.url).finish()
    }
}

impl Node for SshNode {
    fn location(&self) -> String {
        self.url.clone()
    }

    fn kind(&self) -> NodeKind {
        NodeKind::Host
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        if prefix.len() > MAX_NAME {
            return Ok(names);
        }
        let link = self.connector.link()?;
        let call = link.begin(&Request::List(prefix), MAX_LISTING)?;
        loop {
            let answer = link.wait(&call)?;
            for name in String::from_utf8_lossy(&answer.body).split_terminator('\n') {
                if !name.starts_with(prefix) || checked(name).is_err() {
                    return Err(link.reject("it lists a name that was not asked for".into()));
                }
                names.push(name.to_owned());
            }
            if answer.is_last {
                return Ok(names);
            }
        }
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        let request = Request::Open(checked(name)?);
        let link = self.connector.link()?;
        let call = link.begin(&request, 8 + HEAD)?;
        let (size, head) = link.finish(&call, |body| {
            let (size, head) = body.split_first_chunk()?;
            let size = u64::from_le_bytes(*size);
            (head.len() as u64 <= size).then(|| (size, head.to_vec()))
        })?;
        if head.len() as u64 == size {
            return Ok(Box::new(WholeFile(head)));
        }
        let handle = Handle::new(link, &call);
        Ok(Box::new(SshFile { handle, size, head }))
    }

    fn lock(&self) -> io::Result<NodeLock> {
        let mut slot = self.tenure.unpoisoned();
        let tenure = match slot.upgrade() {
            Some(tenure) => tenure,
            None => Arc::new(Tenure(self.connector.link()?)),
        };
        let link = Arc::clone(&tenure.0);
        let call = link.begin(&Request::Lock, 0)?;
        link.finish(&call, nothing)?;
        *slot = Arc::downgrade(&tenure);
        Ok(Box::new((tenure, Handle::new(link, &call))))
    }

    fn create(&self, name: &str, hint: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        self.writer(&Request::Create(checked(name)?, hint))
    }

    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>> {
        self.writer(&Request::Edit(checked(name)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(&Request::Rename(checked(from)?, checked(to)?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change(&Request::Remove(checked(name)?))
    }

    fn sync(&self) -> io::Result<()> {
        self.change(&Request::Sync { all: false })
    }

    fn sync_all(&self) -> io::Result<()> {
        self.change(&Request::Sync { all: true })
    }
}

/// Fills `buffer` from `bytes`, if they reach that far.
fn copy_from(bytes: &[u8], offset: u64, buffer: &mut [u8]) -> Option<()> {
    let source = bytes.get(usize::try_from(offset).ok()?..)?;
    buffer.copy_from_slice(source.get(..buffer.len())?);
    Some(())
}

/// A file so small that it came with the answer to `Open`.
struct WholeFile(Vec<u8>);

impl NodeFile for WholeFile {
    fn size(&self) -> u64 {
        self.0.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        copy_from(&self.0, offset, buffer).ok_or_else(|| ErrorKind::UnexpectedEof.into())
    }
}

struct SshFile {
    handle: Handle,
    size: u64,
    head: Vec<u8>,
}

impl SshFile {
    /// Makes a call whose answer fills `output` and then names the bad packets.
    fn packets(&self, request: &Request, output: &mut [u8]) -> io::Result<Vec<u64>> {
        let link = &self.handle.link;
        let call = link.begin(request, output.len() + MAX_POSITIONS)?;
        link.finish(&call, |body| {
            copy_from(body, 0, output)?;
            let (positions, rest) = body[output.len()..].as_chunks();
            nothing(rest)?;
            Some(positions.iter().copied().map(u64::from_le_bytes).collect())
        })
    }
}

impl NodeFile for SshFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, mut offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if copy_from(&self.head, offset, buffer).is_some() {
            return Ok(());
        }
        let (link, file) = (&self.handle.link, self.handle.id);
        for chunk in buffer.chunks_mut(MAX_DATA) {
            let request = Request::Read {
                file,
                offset,
                length: chunk.len() as u32,
            };
            let call = link.begin(&request, chunk.len())?;
            link.finish(&call, |body| copy_from(body, 0, chunk))?;
            offset = offset.saturating_add(chunk.len() as u64);
        }
        Ok(())
    }

    fn combine(&self, request: &PacketRequest, output: &mut [u8]) -> io::Result<Vec<u64>> {
        self.packets(&Request::Combine(self.handle.id, request.clone()), output)
    }

    fn check(&self, request: &PacketRequest) -> io::Result<Vec<u64>> {
        self.packets(&Request::Check(self.handle.id, request.clone()), &mut [])
    }
}

/// The request that made a writer has one answer: a failure as soon as there is one, or success
/// after `Finish`.
struct SshWriter {
    handle: Handle,
    outcome: Mutex<io::Result<Call>>,
}

impl SshWriter {
    fn check(&self) -> io::Result<()> {
        let mut outcome = self.outcome.unpoisoned();
        if let Ok(Err(error)) = outcome.as_ref().map(Call::early_failure) {
            *outcome = Err(error);
        }
        match &*outcome {
            Ok(_) => Ok(()),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        }
    }
}

impl NodeWriter for SshWriter {
    fn write_at(&self, mut offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.check()?;
        let Handle { link, id, .. } = &self.handle;
        for chunk in bytes.chunks(WRITE_BYTES) {
            link.send(*id, &Request::Write(offset, chunk))?;
            offset = offset.saturating_add(chunk.len() as u64);
        }
        Ok(())
    }

    fn finish(self: Box<Self>, size: u64) -> io::Result<()> {
        self.check()?;
        let Self {
            mut handle,
            outcome,
        } = *self;
        let call = outcome.into_inner().unwrap_or_else(|e| e.into_inner())?;
        handle.is_open = false;
        handle.link.send(handle.id, &Request::Finish(size))?;
        handle.link.finish(&call, nothing)
    }
}
