//! The [`Node`] whose directory is at the far end of a link.

use std::fmt;
use std::io;
use std::sync::Arc;

use super::connector::Connector;
use super::files;
use super::holds::Holds;
use super::link::Link;
use super::message::{
    MAX_CLAIMS, MAX_NAME, MAX_REPORT, Request, decode_claims, decode_flag, decode_storage,
    decode_warnings,
};
use crate::node::{
    Node, NodeClaim, NodeFile, NodeKind, NodeLock, NodeWriter, Storage, WriteHint,
    check_claim_name, relative_path,
};

/// The most bytes of names in one listing: over ten million files.
const MAX_LISTING: usize = 1 << 30;
/// The removals that are sent before their answers are awaited.
const REMOVALS_AT_ONCE: usize = 4096;

pub(super) struct SshNode {
    url: String,
    host: String,
    connector: Arc<Connector>,
    holds: Holds,
}

fn checked(name: &str) -> io::Result<&str> {
    relative_path(name).map(|_| name)
}

impl SshNode {
    pub fn new(url: &str, host: &str, connector: Arc<Connector>) -> Self {
        Self {
            url: url.to_owned(),
            host: host.to_owned(),
            connector,
            holds: Holds::default(),
        }
    }

    /// The link on which to take the lock or a claim.
    fn link_for_holding(&self) -> io::Result<Arc<Link>> {
        match self.holds.link_of_lock() {
            Some(link) => Ok(link),
            None => self.connector.link(),
        }
    }

    fn change(&self, request: &Request) -> io::Result<()> {
        let link = self.holds.link_for_changes()?;
        link.confirm(&link.begin(request, 0)?)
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
        files::open(self.connector.link()?, &request)
    }

    fn open_uncached(&self, name: &str) -> io::Result<Box<dyn NodeFile>> {
        let name = checked(name)?;
        let link = self.connector.link()?;
        match link.version {
            1 => files::open(link, &Request::Open(name)),
            _ => files::open(link, &Request::OpenUncached(name)),
        }
    }

    fn storage(&self) -> io::Result<Storage> {
        let link = self.connector.link()?;
        let far = match link.version {
            1 => Storage::default(),
            version => {
                let asked = link.begin(&Request::Storage, MAX_REPORT)?;
                link.finish(&asked, |body| decode_storage(body, version))?
            }
        };
        let host = Some(self.host.clone());
        Ok(Storage { host, ..far })
    }

    fn try_out(&self) -> io::Result<Vec<String>> {
        let link = self.holds.link_for_changes()?;
        if link.version == 1 {
            return Ok(vec![format!(
                "{} has an older lrrc, whose scrubs may read the cache and not the disk, and which \
                 does not tell its free space; upgrade lrrc on that host",
                self.host
            )]);
        }
        let call = link.begin(&Request::TryOut, MAX_REPORT)?;
        link.finish(&call, |body| Some(decode_warnings(body)))
    }

    fn lock(&self) -> io::Result<NodeLock> {
        let link = self.link_for_holding()?;
        Ok(Box::new(self.holds.take(link, &Request::Lock)?))
    }

    fn claim(&self, name: &str) -> io::Result<Box<dyn NodeClaim>> {
        check_claim_name(name)?;
        let link = self.link_for_holding()?;
        if link.version < 3 {
            let message = format!("{} has an older lrrc, which has no claims", self.host);
            return Err(io::Error::new(io::ErrorKind::Unsupported, message));
        }
        Ok(Box::new(self.holds.take(link, &Request::Claim(name))?))
    }

    fn claims(&self) -> io::Result<Vec<String>> {
        let link = self.connector.link()?;
        if link.version < 3 {
            return Ok(Vec::new());
        }
        link.finish(&link.begin(&Request::Claims, MAX_CLAIMS)?, decode_claims)
    }

    fn is_locked(&self) -> io::Result<bool> {
        let link = self.connector.link()?;
        if link.version < 3 {
            return Ok(false);
        }
        link.finish(&link.begin(&Request::IsLocked, 1)?, decode_flag)
    }

    fn create(&self, name: &str, hint: WriteHint) -> io::Result<Box<dyn NodeWriter>> {
        let request = Request::Create(checked(name)?, hint);
        files::writer(self.holds.link_for_changes()?, &request)
    }

    fn edit(&self, name: &str) -> io::Result<Box<dyn NodeWriter>> {
        let request = Request::Edit(checked(name)?);
        files::writer(self.holds.link_for_changes()?, &request)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(&Request::Rename(checked(from)?, checked(to)?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change(&Request::Remove(checked(name)?))
    }

    fn remove_all(&self, names: &[String]) -> io::Result<()> {
        let link = self.holds.link_for_changes()?;
        // A call that is dropped unanswered ends the link, so none is left half-way.
        for name in names {
            checked(name)?;
        }
        for names in names.chunks(REMOVALS_AT_ONCE) {
            let begin = |name: &String| link.begin(&Request::Remove(name), 0);
            let calls = names.iter().map(begin).collect::<io::Result<Vec<_>>>()?;
            let outcomes = Vec::from_iter(calls.iter().map(|call| link.confirm(call)));
            for outcome in outcomes {
                outcome?;
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.change(&Request::Sync { all: false })
    }

    fn sync_all(&self) -> io::Result<()> {
        self.change(&Request::Sync { all: true })
    }
}
