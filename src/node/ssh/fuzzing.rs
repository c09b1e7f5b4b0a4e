//! Both ends of the protocol under the targets in `fuzz/`.
//!
//! An input of `ssh_server` or `ssh_client` is a script of records: a kind, an id, a length and a
//! body, with one byte for each number. A record becomes a frame with the right checksums, or with
//! kind 0 is sent as it is.

use std::fs;
use std::io::{BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use super::address::Address;
use super::client::SshNode;
use super::connector::Connector;
use super::frame::{self, Header};
use super::launch::Channel;
use super::link::Link;
use super::message::{self, Hello, Request, VERSIONS, answer, greeting};
use crate::node::{MARKER, Node, PacketRequest, WriteHint, check_claim_name};
use crate::shard::{Cut, Geometry, Seal, crc64};

const TIMEOUT: Duration = Duration::from_secs(60);

fn records(mut script: &[u8]) -> impl Iterator<Item = (u8, u64, Vec<u8>)> {
    std::iter::from_fn(move || {
        let (&[kind, id, length], rest) = script.split_first_chunk()?;
        let body;
        (body, script) = rest.split_at(rest.len().min(length.into()));
        Some((kind, id.into(), body.to_vec()))
    })
}

fn on_the_wire(kind: u8, id: u64, body: Vec<u8>) -> Vec<u8> {
    match kind {
        0 => body,
        _ => frame::encode(kind, id, &body),
    }
}

/// The server sends only whole frames, and leaves alone what links in its directory lead to.
/// The first byte chooses the directory that is asked for.
pub fn ssh_server(script: &[u8]) {
    let Some((&choice, script)) = script.split_first() else {
        return;
    };
    let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let scratch = scratch.unwrap();
    let at = |path: &str| scratch.path().join(path);
    for folder in ["root/n/objects/ab", "root/m", "outside"] {
        fs::create_dir_all(at(folder)).unwrap();
    }
    fs::write(at("root/n").join(MARKER), "marker").unwrap();
    fs::write(at("root/m").join(MARKER), "marker").unwrap();
    fs::write(at("root/n/objects/ab/ab"), [7; 5000]).unwrap();
    fs::write(at("outside/cd"), "secret").unwrap();
    for (to, link) in [
        ("outside", "root/link"),
        ("outside", "root/n/objects/cd"),
        ("outside", "root/m/lrrc-claims"),
        ("outside/cd", "root/n/lrrc-x"),
    ] {
        std::os::unix::fs::symlink(at(to), at(link)).unwrap();
    }
    let paths = [
        "root/n",
        "root/new",
        "root/link",
        "root/../outside",
        "root/m",
    ];
    let path = at(paths[usize::from(choice) % paths.len()]);
    let hello = Request::Hello(Hello {
        version: *VERSIONS.end(),
        timeout: TIMEOUT,
        path: path.to_str().unwrap(),
    });
    let mut input = hello.encode(0).0;
    for (kind, id, mut body) in records(script) {
        // A file's size is reserved on the disk, so it is kept under 16 MiB.
        if let (8, Some(high)) = (kind, body.get_mut(3..8)) {
            high.fill(0);
        }
        input.extend(on_the_wire(kind, id, body));
    }
    let mut output = Vec::new();
    let _ = super::serve(&input[..], &mut output, Some(&at("root")));

    let mut rest = output.strip_prefix(greeting().as_bytes()).unwrap();
    while let Some(header) = Header::read(&mut rest).unwrap() {
        let mut body = vec![0; header.length];
        header.read_body(&mut rest, &mut body).unwrap();
        assert!(body != b"\x06\0\0\0\0\0\0\0secret");
    }
    assert_eq!(fs::read(at("outside/cd")).unwrap(), b"secret");
    assert_eq!(fs::read_dir(at("outside")).unwrap().count(), 1);
}

/// Every call of the client ends, whatever it is answered. Each request draws the next records
/// up to one that is final, and their ids count from the request's.
pub fn ssh_client(script: &[u8]) {
    let ((requests, input), (answers, mut output)) = (pair(), pair());
    let channel = Mutex::new(Some(Channel {
        requests,
        answers,
        process: None,
    }));
    let connector = Connector::new(TIMEOUT, move || {
        let channel = channel
            .lock()
            .unwrap()
            .take()
            .ok_or(ErrorKind::NotConnected)?;
        Link::open(channel, "far", TIMEOUT, "/n", TIMEOUT)
    });
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let pause = Duration::from_millis(4);
            input.set_read_timeout(Some(pause)).unwrap();
            let (mut input, mut id, mut answered) = (BufReader::new(input), 0, false);
            for (kind, ahead, body) in records(script) {
                while answered && let Ok(Some(header)) = Header::read(&mut input) {
                    let _ = header.read_body(&mut input, &mut vec![0; header.length]);
                    // Hello, Create, Edit, Write and Close have no answer of their own.
                    (id, answered) = (header.id, matches!(header.kind, 1 | 8..=10 | 12));
                }
                if answered {
                    // The client still waits, or has gone. The rest is sent without a pause.
                    input.get_ref().set_nonblocking(true).unwrap();
                }
                answered = !matches!(kind, answer::PART | answer::BUSY | answer::IDLE);
                if output
                    .write_all(&on_the_wire(kind, id + ahead, body))
                    .is_err()
                {
                    return;
                }
            }
        });
        call_everything(&SshNode::new("ssh://far/n", "far", connector));
    });
}

fn pair() -> (UnixStream, UnixStream) {
    UnixStream::pair().unwrap()
}

fn call_everything(node: &dyn Node) {
    match node.list("a") {
        Ok(names) => assert!(names.iter().all(|name| Path::new(name).iter().count() == 1)),
        Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
    }
    if let Ok(file) = node.open("ab") {
        let geometry = Geometry::new(2, 2, Cut { packet: 4, run: 2 }, 16, 10).unwrap();
        let packets = PacketRequest::new(geometry, Seal(1), 0..2, &[1, 2]);
        let _ = file.read_at(3, &mut [0; 8]);
        let combined = file.combine(&packets, &mut vec![0; packets.output_bytes()]);
        for bad in [combined, file.check(&packets)].into_iter().flatten() {
            let _ = packets.vouch(bad);
        }
    }
    let _lock = node.lock();
    if let Ok(writer) = node.create("ab", WriteHint::default()) {
        let _ = writer.write_at(0, b"data").and_then(|()| writer.finish(4));
    }
    let _ = (node.rename("ab", "ab-2"), node.remove("ab"), node.sync());
    let _ = (
        node.storage(),
        node.try_out(),
        node.open_uncached("ab").map(drop),
    );
    let _ = node.claim("repair").and_then(|claim| claim.sync());
    for name in node.claims().unwrap_or_default() {
        assert!(check_claim_name(&name).is_ok(), "{name:?}");
    }
    let _ = node.is_locked();
}

/// An address gives `ssh` no option but its port, and nothing that a shell would split.
pub(crate) fn address(url: &str) {
    let Ok(address) = Address::parse(url) else {
        return;
    };
    let destination = address.arguments().pop().unwrap();
    assert!(!destination.starts_with('-') && !destination.contains(char::is_whitespace));
    assert!(address.path.starts_with(['/', '~']));
}

/// One message, as its kind and its body. It is read as a frame, and as a request or an answer.
pub fn ssh_message(bytes: &[u8]) {
    check_stream(bytes);
    // The bytes as a header that passes its own check.
    if let Some((fields, rest)) = bytes.split_first_chunk::<20>() {
        check_stream(&[fields, &crc64(fields).to_le_bytes()[..4], rest].concat());
    }
    let Some((&kind, body)) = bytes.split_first() else {
        return;
    };
    let framed = frame::encode(kind, 7, body);
    assert!(check_stream(&framed));
    if let Ok(request) = Request::decode(kind, body) {
        let (start, data) = request.encode(7);
        assert_eq!([&start, data].concat(), framed);
        if let Request::Combine(_, packets) | Request::Check(_, packets) = request {
            check_packets(&packets);
        }
    }
    match kind {
        answer::DONE => check_answers(body),
        answer::FAILED => check_error(body),
        _ => {}
    }
}

/// Whether `stream` begins with a frame. If so, that frame is written just as it was read.
fn check_stream(stream: &[u8]) -> bool {
    let mut rest = stream;
    let Ok(Some(header)) = Header::read(&mut rest) else {
        return false;
    };
    assert!(header.length <= frame::MAX_BODY);
    // One byte more than there is fails as well as a megabyte would.
    let mut body = vec![0; header.length.min(rest.len() + 1)];
    let is_whole = header.read_body(&mut rest, &mut body).is_ok();
    assert!(!is_whole || stream.starts_with(&frame::encode(header.kind, header.id, &body)));
    is_whole
}

/// The answer fits a frame, and the parts of the work fill it.
fn check_packets(packets: &PacketRequest) {
    assert!((1..=frame::MAX_DATA).contains(&packets.output_bytes()));
    assert!(packets.stored_bytes() <= 32 * frame::MAX_DATA as u64);
    let mut end = 0;
    for (_, place) in packets.parts() {
        assert_eq!(place.start, end);
        end = place.end;
    }
    assert_eq!(end, packets.output_bytes());
}

fn is_printable(text: &str) -> bool {
    !text.contains(char::is_control)
}

fn check_error(body: &[u8]) {
    let error = message::decode_error(body);
    assert!(is_printable(&error.to_string()));
    let again = message::decode_error(&message::encode_error(&error));
    assert_eq!(again.kind(), error.kind());
}

/// No answer can drive a terminal, and each is passed on with its meaning.
fn check_answers(body: &[u8]) {
    // The length chooses the protocol's version.
    let version = 2 + body.len() as u32 % 2;
    if let Some(storage) = message::decode_storage(body, version) {
        assert!(storage.file_system.as_deref().is_none_or(is_printable));
        let written = message::encode_storage(&storage, version);
        let again = message::decode_storage(&written, version).unwrap();
        assert_eq!(again.free_bytes, storage.free_bytes);
        assert_eq!(again.read_only, storage.read_only);
    }
    let warnings = message::decode_warnings(body);
    assert!(warnings.iter().all(|warning| is_printable(warning)));
    if let Some(claims) = message::decode_claims(body) {
        let written = message::encode_claims(&claims).unwrap();
        assert_eq!(message::decode_claims(&written), Some(claims));
    }
    assert!(message::decode_flag(body).is_none_or(|flag| body == [u8::from(flag)]));
}
