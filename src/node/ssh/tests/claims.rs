//! Writing without the lock.

use std::io::ErrorKind;

use super::*;
use crate::node::ssh::message::decode_claims;
use crate::node::{CLAIMS, DirectoryNode};

#[test]
fn a_claim_allows_changes_while_the_lock_comes_and_goes() {
    let dir = marked();
    let Rig { node, .. } = &Rig::serving(dir.path(), None);
    let local = DirectoryNode::new(dir.path());
    let claim = node.claim("repair").unwrap();
    assert_eq!(node.claims().unwrap(), ["repair"]);
    assert_fails(node.claim("repair"), ErrorKind::WouldBlock, "");
    assert_fails(local.claim("repair"), ErrorKind::WouldBlock, "");

    let lock = node.lock().unwrap();
    assert!(node.is_locked().unwrap());
    let writer = node.create("ab", WriteHint::default()).unwrap();
    drop(lock);
    assert!(!node.is_locked().unwrap());
    writer.write_at(0, b"content").unwrap();
    writer.finish(7).unwrap();
    node.rename("ab", "ab-2").unwrap();
    claim.sync().unwrap();
    assert_eq!(read(&local, "ab-2").unwrap(), b"content");

    drop(claim);
    assert!(node.claims().unwrap().is_empty());
    assert_fails(node.remove("ab-2"), ErrorKind::Other, "not locked");
}

#[test]
fn a_claim_dies_with_its_link_and_does_not_hold_up_the_next() {
    let dir = marked();
    let rig = Rig::serving(dir.path(), None);
    let node = &rig.node;
    let old = node.claim("repair").unwrap();
    let _begun = node.create("ab-begun", WriteHint::default()).unwrap();
    write(node, "ab-finished", b"x").unwrap();
    rig.cut();
    assert_fails(old.sync(), ErrorKind::ConnectionReset, "lost");

    let new = eventually(|| node.claim("repair"));
    assert_eq!(node.list("").unwrap(), ["ab-finished"]);
    write(node, "cd", b"x").unwrap();
    new.sync().unwrap();
    drop(new);
    let _lock = node.lock().unwrap();
    node.sync().unwrap();
    assert_fails(old.sync(), ErrorKind::ConnectionReset, "lost");
}

#[test]
fn a_new_claim_never_lets_the_holder_of_a_dead_lock_go_on() {
    let dir = marked();
    let rig = Rig::serving(dir.path(), None);
    let _lock = rig.node.lock().unwrap();
    rig.cut();
    assert_fails(rig.node.sync(), ErrorKind::ConnectionReset, "lost");
    eventually(|| rig.node.list(""));
    assert_fails(rig.node.claim("a"), ErrorKind::ConnectionReset, "lost");
    assert_fails(rig.node.remove("ab"), ErrorKind::ConnectionReset, "lost");
}

#[test]
fn a_link_in_place_of_the_claims_is_refused() {
    let dir = marked();
    let outside = marked();
    std::os::unix::fs::symlink(outside.path(), dir.path().join(CLAIMS)).unwrap();
    let Rig { node, .. } = &Rig::serving(dir.path(), None);
    assert_fails(node.claim("a"), ErrorKind::PermissionDenied, "link");
    assert_fails(node.claims(), ErrorKind::PermissionDenied, "link");
}

#[test]
fn only_names_of_claims_are_taken_from_the_far_side() {
    assert_eq!(decode_claims(b"a\nb-1\n").unwrap(), ["a", "b-1"]);
    for body in [&b"\n"[..], b"a\n../b\n", b"\xff\n"] {
        assert_eq!(decode_claims(body), None);
    }
}
