//! The port for metrics and the health check.

use std::io::Write;
use std::net::TcpListener;

use lrrc_interop::noise;

use crate::client::{ACCESS_KEY, Response, connect};
use crate::rig::{MIB, Rig};

#[test]
fn it_follows_requests_and_nodes_and_shows_no_name() {
    let (mut rig, listener) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = listener.local_addr().unwrap();
    rig.restart(|gateway| gateway.metrics(listener));
    let page = |path: &str| {
        let mut stream = connect(address);
        write!(stream, "GET {path} HTTP/1.1\r\nhost: monitor\r\n\r\n").unwrap();
        Response::read(stream)
    };
    assert_eq!(page("/health").ok().text(), "ok\n");
    rig.put("bucket/secret-name")
        .body(noise(1, MIB))
        .send()
        .ok();
    std::fs::remove_dir_all(rig.node(1)).unwrap();
    rig.get("bucket/secret-name").send().ok();
    rig.put("bucket/b").send().ok();
    rig.get("bucket/absent").send().fails(404, "NoSuchKey");
    assert_eq!(page("/health").ok().text(), "degraded\n");

    let metrics = page("/metrics").ok().text();
    for line in [
        r#"lrrc_requests_total{operation="PutObject",status="200"} 2"#,
        r#"lrrc_requests_total{operation="GetObject",status="404"} 1"#,
        r#"lrrc_request_seconds_bucket{operation="GetObject",le="+Inf"} 2"#,
        r#"lrrc_node_online{node="1",state="missing"} 0"#,
        "lrrc_degraded_reads_total 1",
        "lrrc_degraded_writes_total 1",
    ] {
        assert!(
            metrics.lines().any(|found| found == line),
            "no {line} in {metrics}"
        );
    }
    assert!(metrics.contains(r#"lrrc_node_free_bytes{node="2"}"#));
    assert!(!metrics.contains("secret-name") && !metrics.contains(ACCESS_KEY));
    std::fs::remove_dir_all(rig.node(2)).unwrap();
    assert_eq!(page("/health").status, 503);
    assert_eq!(rig.put("bucket/c").send().header("retry-after"), "1");
}
