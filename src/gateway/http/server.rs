//! Taking connections, and ending them in good order.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use s3s::service::S3Service;
use tokio::io::AsyncWrite;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::exchange;
use super::stall::Socket;
use crate::gateway::context::Context;
use crate::gateway::limits;
use crate::gateway::log::Log;

/// The most that is read from a connection at a time.
const READ_BYTES: usize = 256 << 10;
/// How long a client may go on sending a body that has been refused.
const LINGER: Duration = Duration::from_secs(5);

pub(in crate::gateway) struct Server {
    listener: TcpListener,
    service: S3Service,
    idle: Duration,
    runtime: Runtime,
}

impl Server {
    pub fn new(
        listener: std::net::TcpListener,
        service: S3Service,
        idle: Duration,
    ) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        // The standard library's queue of 128 overflows when many clients connect at once.
        rustix::net::listen(&listener, 1024)?;
        let mut builder = Builder::new_multi_thread();
        // A copy reads its next chunk beside its own work.
        builder.max_blocking_threads(limits::CONNECTIONS + limits::LARGE_BODIES);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let runtime = crate::runtime::start(&mut builder, cores)?;
        let listener = {
            let _inside = runtime.enter();
            TcpListener::from_std(listener)?
        };
        Ok(Self {
            listener,
            service,
            idle,
            runtime,
        })
    }

    /// Serves until the sender of `stopping` is dropped and every request has been answered.
    pub fn run(self, mut stopping: watch::Receiver<()>, context: &Context) {
        let places = Arc::new(Semaphore::new(limits::CONNECTIONS));
        let each_stopping = stopping.clone();
        let accept_all = async {
            while let Ok(place) = Arc::clone(&places).acquire_owned().await {
                let stream = accept(&self.listener, &context.log).await;
                let served = serve(
                    stream,
                    self.service.clone(),
                    self.idle,
                    each_stopping.clone(),
                );
                tokio::spawn(async move {
                    served.await;
                    drop(place);
                });
            }
        };
        self.runtime.block_on(async {
            select(pin!(accept_all), pin!(stopping.changed())).await;
        });
        drop(self.listener);
        let all_places = places.acquire_many(limits::CONNECTIONS as u32);
        drop(self.runtime.block_on(all_places));
        // The thread that encodes a large body outlives a request whose client has left.
        let all_bodies = context
            .large_bodies
            .acquire_many(limits::LARGE_BODIES as u32);
        drop(self.runtime.block_on(all_bodies));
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

/// A connection that breaks is the client's affair, so nothing is said of it.
async fn serve(
    mut stream: TcpStream,
    service: S3Service,
    idle: Duration,
    mut stopping: watch::Receiver<()>,
) {
    let _ = stream.set_nodelay(true);
    let answer = service_fn(|request| exchange::answer(service.clone(), request, idle));
    {
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(idle)
            .max_header_size(limits::HEAD_BYTES)
            .max_headers(limits::HEADERS)
            .max_buf_size(READ_BYTES)
            .serve_connection(TokioIo::new(Socket::new(&mut stream, idle)), answer);
        if let Either::Right((_, mut connection)) =
            select(pin!(connection), pin!(stopping.changed())).await
        {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
    let _ = timeout(LINGER, drain(stream)).await;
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
