//! The port for `/metrics` and `/health`.

use std::convert::Infallible;
use std::fmt::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::NodeState;
use crate::adapter::blocking::unblock;
use crate::gateway::context::Context;
use crate::gateway::metrics::{heading, single};
use crate::store::Vitals;

/// Longer than a node may stay silent by default.
const LONGEST_CONNECTION: Duration = Duration::from_secs(60);

/// Answers one request.
pub(super) async fn serve(stream: TcpStream, context: &Arc<Context>) {
    let answer = service_fn(async |request: hyper::Request<_>| {
        let path = request.uri().path().to_owned();
        let context = Arc::clone(context);
        let page = unblock(move || page(&path, &context)).await;
        let (status, text) = page.unwrap_or((StatusCode::SERVICE_UNAVAILABLE, String::new()));
        let mut response = Response::new(text);
        *response.status_mut() = status;
        let kind = HeaderValue::from_static("text/plain; version=0.0.4");
        response.headers_mut().insert(CONTENT_TYPE, kind);
        Ok::<_, Infallible>(response)
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .max_buf_size(16 << 10)
        .serve_connection(TokioIo::new(stream), answer);
    let _ = timeout(LONGEST_CONNECTION, connection).await;
}

fn page(path: &str, context: &Context) -> (StatusCode, String) {
    let vitals = || context.store.vitals().unwrap_or_default();
    match path {
        "/metrics" => {
            let mut text = String::new();
            let _ = write_metrics(&mut text, context, &vitals());
            (StatusCode::OK, text)
        }
        "/health" => match vitals() {
            Vitals {
                has_quorum: false, ..
            } => (StatusCode::SERVICE_UNAVAILABLE, "too few nodes\n".into()),
            Vitals { nodes, .. }
                if nodes
                    .iter()
                    .any(|(status, _)| status.state != NodeState::Online) =>
            {
                (StatusCode::OK, "degraded\n".into())
            }
            _ => (StatusCode::OK, "ok\n".into()),
        },
        _ => (
            StatusCode::NOT_FOUND,
            "there are /metrics and /health\n".into(),
        ),
    }
}

fn write_metrics(out: &mut String, context: &Context, vitals: &Vitals) -> fmt::Result {
    context.metrics.write(out)?;
    single(
        out,
        "connections",
        "gauge",
        "Clients' connections that are open.",
        context.connections.taken(),
    )?;
    single(
        out,
        "quorum",
        "gauge",
        "1 if enough nodes are online for a write.",
        u8::from(vitals.has_quorum),
    )?;
    heading(out, "node_online", "gauge", "1 if the node is online.")?;
    for (status, _) in &vitals.nodes {
        let is_online = u8::from(status.state == NodeState::Online);
        writeln!(
            out,
            r#"lrrc_node_online{{node="{}",state="{}"}} {is_online}"#,
            status.node, status.state
        )?;
    }
    heading(
        out,
        "node_free_bytes",
        "gauge",
        "The room on the node's disk, if it can tell.",
    )?;
    for (status, free) in &vitals.nodes {
        if let Some(free) = free {
            writeln!(
                out,
                r#"lrrc_node_free_bytes{{node="{}"}} {free}"#,
                status.node
            )?;
        }
    }
    Ok(())
}
