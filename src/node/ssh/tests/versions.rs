//! What versions 2 and 3 add, and how the client does without it.

use std::io::BufReader;

use super::*;
use crate::node::ssh::frame::{self, Header};
use crate::node::ssh::message::{GREETING, Request, fits_version_1, greeting};
use crate::node::{DirectoryNode, PacketRequest};
use crate::shard::{Cut, Geometry, Seal};

/// Today's server behind a filter that greets as an older `version`, and hangs up on what that lacks.
fn older(version: u32, path: &Path) -> Rig {
    Rig::new(path, PATIENT, move |input, mut output| {
        let (mut near, far) = UnixStream::pair().unwrap();
        let mut answers = near.try_clone().unwrap();
        thread::spawn(move || serve(&far, &far, None));
        answers.read_exact(&mut vec![0; greeting().len()]).unwrap();
        writeln!(output, "{GREETING}{version}").unwrap();
        thread::scope(|scope| {
            scope.spawn(move || io::copy(&mut answers, &mut output));
            let mut input = BufReader::new(input);
            while let Ok(Some(header)) = Header::read(&mut input) {
                let mut body = vec![0; header.length];
                header.read_body(&mut input, &mut body).unwrap();
                let is_known = match Request::decode(header.kind, &body).unwrap() {
                    Request::Hello(hello) => hello.version == version,
                    _ if version == 2 => header.kind <= 18,
                    Request::Combine(..) | Request::Check(..) => body.len() <= 8 + 88,
                    _ => header.kind <= 15,
                };
                let frame = frame::encode(header.kind, header.id, &body);
                if !is_known || near.write_all(&frame).is_err() {
                    break;
                }
            }
            near.shutdown(Shutdown::Write).unwrap();
        });
    })
}

fn first_column(columns: usize, metadata: usize) -> PacketRequest {
    let cut = Cut { packet: 56, run: 2 };
    let geometry = Geometry::new(64, columns, cut, 64 * 56 * 2, metadata).unwrap();
    let mut coefficients = vec![0; columns];
    coefficients[0] = 1;
    PacketRequest::new(geometry, Seal(1), 0..2, &coefficients)
}

#[test]
fn the_far_directory_tells_what_it_lies_on() {
    let dir = marked();
    let Rig { node, .. } = &Rig::serving(dir.path(), None);
    let far = node.storage().unwrap();
    let near = DirectoryNode::new(dir.path()).storage().unwrap();
    assert_eq!(far.host.as_deref(), Some("far"));
    assert!(far.file_system.is_some() && far.file_system == near.file_system);
    assert!(far.free_bytes > Some(0));
    let _lock = node.lock().unwrap();
    assert!(node.try_out().unwrap().is_empty());
}

#[test]
fn an_older_server_does_all_but_tell_of_its_storage() {
    let dir = marked();
    let Rig { node, .. } = &older(1, dir.path());
    let _lock = node.lock().unwrap();
    assert!(node.try_out().unwrap()[0].contains("upgrade lrrc on that host"));
    let storage = node.storage().unwrap();
    assert_eq!(
        (storage.host.as_deref(), storage.free_bytes),
        (Some("far"), None)
    );
    write(node, "ab", &pattern(9000)).unwrap();
    assert_eq!(node.open_uncached("ab").unwrap().size(), 9000);
    node.remove_all(&["ab".into(), "cd".into()]).unwrap();
    assert!(node.list("").unwrap().is_empty());
}

#[test]
fn shards_that_an_older_server_does_not_know_are_checked_at_this_end() {
    assert!(fits_version_1(&first_column(16, 16 << 10)));
    assert!(!fits_version_1(&first_column(17, 100)));
    assert!(!fits_version_1(&first_column(16, (16 << 10) + 1)));

    let dir = marked();
    std::fs::write(dir.path().join("lrrc-shard"), pattern(20_000)).unwrap();
    let request = first_column(32, 100);
    let outcome = |node: &dyn Node| {
        let file = node.open("lrrc-shard").unwrap();
        let mut output = vec![0; request.output_bytes()];
        let bad = file.combine(&request, &mut output).unwrap();
        (output, bad, file.check(&request).unwrap())
    };
    let expected = outcome(&DirectoryNode::new(dir.path()));
    assert_eq!(outcome(&Rig::serving(dir.path(), None).node), expected);
    assert_eq!(outcome(&older(1, dir.path()).node), expected);
}

#[test]
fn an_older_server_is_never_asked_about_claims() {
    for version in [1, 2] {
        let dir = marked();
        let Rig { node, .. } = &older(version, dir.path());
        let _lock = node.lock().unwrap();
        assert_fails(node.claim("a"), io::ErrorKind::Unsupported, "older lrrc");
        assert!(node.claims().unwrap().is_empty() && !node.is_locked().unwrap());
        node.sync().unwrap();
    }
}
