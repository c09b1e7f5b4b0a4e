//! A [`Store`] served to S3 clients, over HTTP or HTTPS. A bucket is a top-level folder of the store.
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

// A request comes in through `http`, has its `signature` checked, is parsed by the crate `s3s`, and is
// answered by one of the `operations`. Those read and write S3's `headers`, and move `content`. Whatever
// takes files or memory needs one of a few `places`, which a slow `peer` has to give up.
// This folder may import `adapter`, `store`, `node` and `shard`.

mod asked;
mod content;
mod context;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod headers;
mod http;
mod limits;
mod log;
mod metrics;
mod operations;
mod peer;
mod places;
mod query;
mod shared_checks;
mod signature;
mod spare;

use std::fmt;
use std::net::TcpListener;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::S3ServiceBuilder;
use tokio::sync::watch;

use self::context::Context;
pub use self::http::Tls;
use self::http::{Access, Front, Server};
use self::limits::Budget;
use self::log::Log;
use self::operations::Operations;
use self::signature::Keys;
use crate::{Error, Result, Store};

/// The settings of a gateway that has not yet started.
#[must_use]
pub struct Gateway {
    store: Store,
    keys: Keys,
    read_only: bool,
    idle: Duration,
    log: Log,
    domains: Vec<String>,
    tls: Option<Tls>,
    metrics: Option<TcpListener>,
}

impl Gateway {
    /// A gateway that answers only requests signed with these keys.
    pub fn new(store: Store, access_key: &str, secret_key: &str) -> Result<Self> {
        let mut keys = Keys::default();
        keys.add(access_key, secret_key, true)?;
        Ok(Self {
            store,
            keys,
            domains: Vec::new(),
            tls: None,
            metrics: None,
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

    /// Adds a pair of keys that can only read.
    pub fn read_keys(mut self, access_key: &str, secret_key: &str) -> Result<Self> {
        self.keys.add(access_key, secret_key, false)?;
        Ok(self)
    }

    /// Adds a name of the gateway's host. A request to `BUCKET.name` is then one about that bucket.
    pub fn domain(mut self, name: &str) -> Self {
        self.domains
            .push(name.trim_matches('.').to_ascii_lowercase());
        self
    }

    /// Speaks HTTPS in place of HTTP.
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Also serves `/metrics` and `/health` on this port, over plain HTTP and to anyone.
    pub fn metrics(mut self, listener: TcpListener) -> Self {
        self.metrics = Some(listener);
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
        let budget = Budget::new(self.store.layout().n());
        let context = Arc::new(Context::new(self.store, self.log, budget));
        let mut config = S3Config::default();
        config.xml_max_body_size = limits::XML_BYTES;
        let mut service = S3ServiceBuilder::new(Operations(Arc::clone(&context)));
        service.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
        // With no keys of its own, `s3s` would not ask `Access`.
        service.set_auth(s3s::auth::SimpleAuth::new());
        service.set_access(Access {
            context: Arc::clone(&context),
            read_only: self.read_only,
        });
        let front = Front {
            service: service.build(),
            context,
            keys: self.keys,
            domains: self.domains,
            idle: self.idle,
            tls: self.tls,
        };

        let failed = || Error::io("start the gateway");
        let server =
            Server::new(front, listener, self.metrics, budget.arrivals).map_err(failed())?;
        let (stop, stopping) = watch::channel(());
        let thread = thread::Builder::new().spawn(move || server.run(stopping));
        Ok(Serving(Some(Running {
            stop,
            thread: thread.map_err(failed())?,
        })))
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
pub struct Serving(Option<Running>);

#[derive(Debug)]
struct Running {
    /// The server stops when this is dropped.
    stop: watch::Sender<()>,
    thread: JoinHandle<()>,
}

impl Drop for Serving {
    fn drop(&mut self) {
        if let Some(Running { stop, thread }) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
