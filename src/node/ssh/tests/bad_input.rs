//! Each end against a peer that breaks the protocol.

use std::io::{BufReader, ErrorKind};

use super::*;
use crate::node::ssh::frame::{self, Header};
use crate::node::ssh::message::{GREETING, Hello, Request, answer, decode_error, greeting};

/// What `serve` returns for a hello and then `requests`, and the errors that it sends.
fn served(path: &Path, requests: &[Request], tail: &[u8]) -> (io::Result<()>, Vec<io::Error>) {
    let hello = Request::Hello(Hello {
        version: 1,
        timeout: PATIENT,
        path: path.to_str().unwrap(),
    });
    let mut input = Vec::new();
    for (id, request) in (0..).zip([&hello].into_iter().chain(requests)) {
        let (start, data) = request.encode(id);
        input.extend([&start, data].concat());
    }
    let mut output = Vec::new();
    let result = serve(input.chain(tail), &mut output, None);
    let mut rest = &output[greeting().len()..];
    let mut errors = Vec::new();
    while let Some(header) = Header::read(&mut rest).unwrap() {
        let body = rest.split_off(..header.length).unwrap();
        errors.extend((header.kind == answer::FAILED).then(|| decode_error(body)));
    }
    (result, errors)
}

#[test]
fn the_server_refuses_names_that_lead_elsewhere() {
    let dir = marked();
    let node = dir.path().join("node");
    let names = [
        "../lrrc-node",
        "/etc/passwd",
        "ab/../../../lrrc-node",
        "..",
        "",
        "ab\0",
    ];
    for name in names {
        let requests = [
            Request::Lock,
            Request::Open(name),
            Request::Create(name, WriteHint::default()),
            Request::Edit(name),
            Request::Rename("lrrc-lock", name),
            Request::Remove(name),
        ];
        let (result, errors) = served(&node, &requests, &[]);
        result.unwrap();
        let refused = errors
            .iter()
            .filter(|e| e.kind() == ErrorKind::InvalidInput);
        assert_eq!(refused.count(), 5, "{name:?}: {errors:?}");
    }
    assert_eq!(std::fs::read(dir.path().join(MARKER)).unwrap(), b"marker");
}

#[test]
fn the_server_changes_nothing_without_the_lock() {
    let dir = marked();
    let requests = [
        Request::Create(MARKER, WriteHint::default()),
        Request::Edit(MARKER),
        Request::Rename(MARKER, "lrrc-x"),
        Request::Remove(MARKER),
        Request::Sync { all: false },
        Request::TryOut,
    ];
    let (_, errors) = served(dir.path(), &requests, &[]);
    let refused = errors
        .iter()
        .filter(|e| e.to_string().contains("not locked"));
    assert_eq!(refused.count(), requests.len());
    assert_eq!(std::fs::read(dir.path().join(MARKER)).unwrap(), b"marker");
}

#[test]
fn the_server_ends_on_what_is_no_request() {
    let dir = marked();
    let huge_read = [&[0; 16][..], &u32::MAX.to_le_bytes()].concat();
    for (tail, words) in [
        (vec![0; 24], "checksum"),
        (frame::encode(99, 1, &[]), "not a request"),
        (frame::encode(4, 1, &huge_read), "not a request"),
        (frame::encode(5, 1, &[0xff; 82]), "not a request"),
        (frame::encode(1, 1, &[4, 0, 0, 0]), "protocol 4"),
    ] {
        let (result, _) = served(dir.path(), &[], &tail);
        assert_fails(result, ErrorKind::InvalidData, words);
    }
}

/// A far side that answers the first request with these bytes.
fn answering(bytes: Vec<u8>) -> Rig {
    Rig::new(Path::new("/n"), PATIENT, move |input, mut output| {
        writeln!(output, "{GREETING}1").unwrap();
        let mut input = BufReader::new(input);
        for _ in ["hello", "request"] {
            let header = Header::read(&mut input).unwrap().unwrap();
            header
                .read_body(&mut input, &mut vec![0; header.length])
                .unwrap();
        }
        let _ = output.write_all(&bytes);
        let _ = io::copy(&mut input, &mut io::sink());
    })
}

#[test]
fn the_client_hangs_up_on_what_is_no_answer() {
    let mut flipped = frame::encode(answer::DONE, 1, &[0; 8]);
    flipped[30] ^= 1;
    for bytes in [
        flipped,
        b"a profile script that prints too late\n".to_vec(),
        frame::encode(answer::DONE, 1, &[0; 7]),
        frame::encode(answer::DONE, 1, &[0; 9]),
        frame::encode(answer::DONE, 1, &[0xff; 5000]),
        frame::encode(answer::DONE, 2, &[0; 8]),
        frame::encode(answer::PART, 1, &[0; 8]),
        frame::encode(answer::FAILED, 1, &[0; 2000]),
        frame::encode(3, 1, &[]),
    ] {
        let opened = answering(bytes).node.open("ab");
        assert_fails(
            opened,
            ErrorKind::ConnectionAborted,
            "cannot understand far",
        );
    }
    let listed = answering(frame::encode(answer::DONE, 1, b"../x\n"))
        .node
        .list("");
    assert_fails(listed, ErrorKind::ConnectionAborted, "not asked for");
}

#[test]
fn a_dead_link_is_never_a_missing_file_and_its_words_cannot_drive_a_terminal() {
    let opened = answering(frame::encode(answer::FATAL, 0, b"\x01a\x1b[2Jb"))
        .node
        .open("ab");
    assert_fails(opened, ErrorKind::ConnectionAborted, "a?[2Jb");
}
