//! A [`Store`] served to S3 clients, over plain HTTP. A bucket is a top-level folder of the store.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let vault = dir.path().join("vault");
//! # let (access_key, secret_key) = ("backups", "a long random secret");
//! let store = lrrc::Store::create(vault, lrrc::Layout::default())?;
//! let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
//! let serving = lrrc::gateway::Gateway::new(store, access_key, secret_key)?.start(listener)?;
//! drop(serving); // lets the requests under way finish
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Needs the feature `gateway`.

// A request comes in through `http`, has its signature checked and is parsed by the crate `s3s`,
// and is answered by one of the `operations`. Those read and write S3's `headers`, and move
// `content`. This folder may import `adapter`, `store` and `shard`.

mod content;
mod context;
mod headers;
mod http;
mod limits;
mod log;
mod operations;

use std::fmt;
use std::net::TcpListener;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::S3ServiceBuilder;
use tokio::sync::watch;

use self::context::Context;
use self::http::{Access, Keys, Server};
use self::log::Log;
use self::operations::Operations;
use crate::{Error, Result, Store};

/// The settings of a gateway that has not yet started.
#[must_use]
pub struct Gateway {
    store: Store,
    keys: Keys,
    read_only: bool,
    idle: Duration,
    log: Log,
}

impl Gateway {
    /// A gateway that answers only requests signed with these keys.
    pub fn new(store: Store, access_key: &str, secret_key: &str) -> Result<Self> {
        Ok(Self {
            store,
            keys: Keys::new(access_key, secret_key)?,
            read_only: false,
            idle: limits::IDLE,
            log: Log::new(|_| ()),
        })
    }

    /// Whether every write is refused.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// How long a client may keep the gateway waiting before it is cut off. 60 s by default.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle = timeout;
        self
    }

    /// Where to tell of writes that missed a node, and of requests that the store failed.
    pub fn log(mut self, log: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.log = Log::new(log);
        self
    }

    /// Serves the connections that come to `listener`, on threads of its own.
    pub fn start(self, listener: TcpListener) -> Result<Serving> {
        let context = Arc::new(Context::new(self.store, self.log));
        let mut config = S3Config::default();
        config.xml_max_body_size = limits::XML_BYTES;
        let mut service = S3ServiceBuilder::new(Operations(Arc::clone(&context)));
        service.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
        service.set_auth(self.keys);
        service.set_access(Access {
            read_only: self.read_only,
        });

        let failed = || Error::io("start the gateway");
        let server = Server::new(listener, service.build(), self.idle).map_err(failed())?;
        let (stop, stopping) = watch::channel(());
        let thread = thread::Builder::new().spawn(move || server.run(stopping, &context));
        Ok(Serving(Some((stop, thread.map_err(failed())?))))
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway")
            .field("store", &self.store)
            .field("read_only", &self.read_only)
            .finish_non_exhaustive()
    }
}

/// A gateway at work. Dropping it closes the port and waits for the requests under way.
#[derive(Debug)]
#[must_use = "the gateway stops when this is dropped"]
pub struct Serving(Option<(watch::Sender<()>, JoinHandle<()>)>);

impl Drop for Serving {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
