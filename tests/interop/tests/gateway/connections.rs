//! Clients that leave, stall or send too much, and stopping.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use lrrc_interop::noise;

use crate::client::{CONTENT_SHA256, Response, connect};
use crate::rig::{MIB, Rig, SIZES};

#[test]
fn a_client_that_leaves_part_way_stores_nothing() {
    let mut rig = Rig::new();
    for size in [1000, 6 * MIB] {
        let (mut stream, body) = rig
            .put("bucket/a")
            .presigned()
            .body(noise(1, size))
            .send_head();
        stream.write_all(&body[..size - 1]).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
    rig.serving = None;
    assert_eq!(rig.names(), ["bucket/"]);
    assert!(rig.large_files(1).is_empty());
}

#[test]
fn clients_that_stall_are_cut_off() {
    let mut rig = Rig::new();
    rig.store.put("bucket/large", noise(2, 32 * MIB)).unwrap();
    rig.restart(|gateway| gateway.idle_timeout(Duration::from_secs(1)));
    let silent = connect(rig.address);
    let mut half_a_head = connect(rig.address);
    half_a_head.write_all(b"GET / HTTP/1.1\r\n").unwrap();
    let puts = SIZES.map(|size| rig.put("bucket/a").body(noise(2, size)));
    let bodies = puts
        .into_iter()
        .chain([rig.delete_many(&["<Key>large</Key>"])]);
    let bodies = Vec::from_iter(bodies.map(|request| request.send_head().0));
    let (not_reading, _) = rig.get("bucket/large").send_head();
    not_reading.peek(&mut [0]).unwrap();

    for mut stream in [silent, half_a_head] {
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
    for stream in bodies {
        Response::read(stream).fails(400, "RequestTimeout");
    }
    // This returns only when no request is under way.
    rig.serving = None;
    assert!(Response::read(not_reading).body.len() < 32 * MIB);
    assert_eq!(rig.names(), ["bucket/", "bucket/large"]);
}

#[test]
fn heads_xml_and_chunks_have_limits() {
    let rig = Rig::new();
    let head = |size| {
        rig.get("bucket")
            .header("padding", "x".repeat(size))
            .send()
            .status
    };
    assert_eq!([head(30_000), head(33_000)], [200, 431]);
    let xml = rig.delete_many(&[" ".repeat(4 * MIB)]);
    xml.send().fails(400, "MaxMessageLengthExceeded");

    let size = 17 * MIB;
    let chunk = rig
        .put("bucket/a")
        .header(CONTENT_SHA256, "STREAMING-AWS4-HMAC-SHA256-PAYLOAD")
        .header("x-amz-decoded-content-length", size);
    let chunk = chunk.body([format!("{size:x}\r\n").into_bytes(), vec![0; size]].concat());
    chunk.send().fails(400, "InvalidRequest");
}

#[test]
fn a_refusal_reaches_a_client_that_sends_its_whole_body_first() {
    let rig = Rig::new();
    let put = rig.put("absent/a").presigned().body(vec![0; 16 * MIB]);
    put.send().fails(404, "NoSuchBucket");
}

#[test]
fn slow_uploads_give_way_to_one_that_works() {
    let rig = Rig::new();
    let put = |name: &str| rig.put(name).presigned().body(vec![7; MIB]);
    let _stalled = Vec::from_iter((0..16).map(|_| put("bucket/stalled").send_when_asked()));
    put("bucket/a").send().ok();
    assert_eq!(rig.names(), ["bucket/", "bucket/a"]);
}

#[test]
fn stopping_closes_the_port_and_lets_requests_finish() {
    let (mut rig, content) = (Rig::new(), noise(3, MIB));
    let mut idle = connect(rig.address);
    let under_way = rig.put("bucket/a").body(&content).send_when_asked();
    let serving = rig.serving.take();
    let stopping = std::thread::spawn(move || drop(serving));
    assert_eq!(idle.read(&mut [0]).unwrap(), 0);
    while TcpStream::connect(rig.address).is_ok() {
        std::thread::sleep(Duration::from_millis(10));
    }
    assert!(!stopping.is_finished());
    under_way.finish().ok();
    stopping.join().unwrap();
    assert!(rig.store.get("bucket/a").unwrap() == content);
}
