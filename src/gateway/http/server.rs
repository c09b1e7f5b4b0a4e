//! Taking connections, and ending them in good order.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, join, select};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::exchange::Front;
use super::monitor;
use super::socket::Socket;
use crate::gateway::limits;
use crate::gateway::log::Log;
use crate::gateway::peer::Peer;
use crate::gateway::places::Places;

/// The most that is read from a connection at a time.
const READ_BYTES: usize = 256 << 10;
/// How long a client may go on sending a body that has been refused.
const LINGER: Duration = Duration::from_secs(5);
/// How long a connection that has no place is given to ask, and to hear that.
const TIME_TO_REFUSE: Duration = Duration::from_secs(1);
const MONITOR_CONNECTIONS: usize = 8;

pub(in crate::gateway) struct Server {
    front: Arc<Front>,
    listener: TcpListener,
    monitor: Option<TcpListener>,
    /// How many connections may be without a place.
    arrivals: usize,
    runtime: Runtime,
}

impl Server {
    pub fn new(
        front: Front,
        listener: std::net::TcpListener,
        monitor: Option<std::net::TcpListener>,
        arrivals: usize,
    ) -> io::Result<Self> {
        // The standard library's queue of 128 overflows when many clients connect at once.
        rustix::net::listen(&listener, 4096)?;
        let mut builder = Builder::new_multi_thread();
        builder.max_blocking_threads(limits::BLOCKING_THREADS);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let runtime = crate::runtime::start(&mut builder, cores)?;
        let adopt = |listener: std::net::TcpListener| {
            let _inside = runtime.enter();
            listener.set_nonblocking(true)?;
            TcpListener::from_std(listener)
        };
        Ok(Self {
            front: Arc::new(front),
            listener: adopt(listener)?,
            monitor: monitor.map(adopt).transpose()?,
            arrivals,
            runtime,
        })
    }

    /// Serves until the sender of `stopping` is dropped and every request has been answered.
    pub fn run(self, mut stopping: watch::Receiver<()>) {
        let context = &self.front.context;
        let arrivals = Arc::new(Semaphore::new(self.arrivals));
        let each_stopping = stopping.clone();
        let accept_all = async {
            while let Ok(arrival) = Arc::clone(&arrivals).acquire_owned().await {
                let stream = accept(&self.listener, &context.log).await;
                let connection = Connection {
                    front: Arc::clone(&self.front),
                    peer: Peer::new(),
                    stopping: each_stopping.clone(),
                };
                tokio::spawn(connection.receive(stream, arrival));
            }
        };
        self.runtime.block_on(async {
            select(
                pin!(join(accept_all, self.serve_monitor())),
                pin!(stopping.changed()),
            )
            .await;
        });
        drop((self.listener, self.monitor));
        self.runtime.block_on(async {
            drop(arrivals.acquire_many(self.arrivals as u32).await);
            context.connections.all_given_back().await;
            // The thread that encodes a large body outlives a request whose client has left.
            context.uploads.all_given_back().await;
        });
    }

    async fn serve_monitor(&self) {
        let Some(listener) = &self.monitor else {
            return;
        };
        let places = Places::new("connections", MONITOR_CONNECTIONS, limits::WAIT_TO_CONNECT);
        loop {
            let context = Arc::clone(&self.front.context);
            let stream = accept(listener, &context.log).await;
            let peer = Peer::new();
            if let Ok(place) = places.take(&peer).await {
                peer.note_spoken();
                tokio::spawn(async move {
                    select(
                        pin!(monitor::serve(stream, &context)),
                        pin!(peer.dismissed()),
                    )
                    .await;
                    drop(place);
                });
            }
        }
    }
}

async fn accept(listener: &TcpListener, log: &Log) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                log.line(format_args!("cannot accept a connection: {error}"));
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

struct Connection {
    front: Arc<Front>,
    peer: Arc<Peer>,
    stopping: watch::Receiver<()>,
}

impl Connection {
    async fn receive(self, stream: TcpStream, arrival: OwnedSemaphorePermit) {
        match self.front.context.connections.take(&self.peer).await {
            Ok(_place) => {
                drop(arrival);
                select(pin!(self.serve(stream, true)), pin!(self.peer.dismissed())).await;
            }
            Err(_) => drop(timeout(TIME_TO_REFUSE, self.serve(stream, false)).await),
        }
    }

    /// A connection that breaks is the client's affair, so nothing is said of it.
    async fn serve(&self, mut stream: TcpStream, has_place: bool) {
        let _ = stream.set_nodelay(true);
        let Front {
            context, idle, tls, ..
        } = &*self.front;
        let socket = Socket::new(&mut stream, &self.peer, &context.metrics, *idle);
        if let Some(tls) = tls {
            let mut stopping = self.stopping.clone();
            let handshake = pin!(timeout(*idle, tls.acceptor().accept(socket)));
            if let Either::Left((Ok(Ok(secured)), _)) =
                select(handshake, pin!(stopping.changed())).await
            {
                self.speak_http(secured, has_place).await;
            }
        } else {
            self.speak_http(socket, has_place).await;
        }
        let _ = timeout(LINGER, drain(stream)).await;
    }

    async fn speak_http(&self, socket: impl AsyncRead + AsyncWrite + Unpin, has_place: bool) {
        let mut stopping = self.stopping.clone();
        let answer = service_fn(|request| self.front.answer(request, &self.peer, has_place));
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.front.idle)
            .max_header_size(limits::HEAD_BYTES)
            .max_headers(limits::HEADERS)
            .max_buf_size(READ_BYTES)
            .serve_connection(TokioIo::new(socket), answer);
        if let Either::Right((_, mut connection)) =
            select(pin!(connection), pin!(stopping.changed())).await
        {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}

/// Closing a socket with unread bytes resets it, and the client would never see why it was refused.
async fn drain(mut stream: TcpStream) -> io::Result<()> {
    /// A client that is still sending is never this quiet.
    const QUIET: Duration = Duration::from_millis(250);
    std::future::poll_fn(|cx| std::pin::Pin::new(&mut stream).poll_shutdown(cx)).await?;
    let mut ignored = vec![0; 16 << 10];
    loop {
        timeout(QUIET, stream.readable()).await??;
        match stream.try_read(&mut ignored) {
            Ok(0) => return Ok(()),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ => tokio::task::coop::consume_budget().await,
        }
    }
}
