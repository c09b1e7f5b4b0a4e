//! A request that is repeated after a kill is acknowledged only once its work is on a quorum.

use std::fs;

use crate::client::Request;
use crate::files::{bytes, image};
use crate::rig::Rig;

const KEY: &str = "bucket/a";

/// Leaves the store as a gateway does that is killed when only node 1 has the request's commit.
fn commit_on_node_1_only(rig: &Rig, request: &Request) {
    let vault = rig.path("vault");
    let before = image(&vault);
    rig.gateway().ok(request.clone());
    let done = rig.store().get(KEY).ok();
    for path in image(&vault)
        .keys()
        .filter(|path| !before.contains_key(*path))
    {
        let is_commit = path.extension().is_some_and(|kind| kind == "commit");
        if is_commit && !path.starts_with("node-1") {
            let commit = vault.join(path);
            fs::write(commit.with_extension("intent"), "").unwrap();
            fs::remove_file(commit).unwrap();
        }
    }
    for (path, content) in before {
        fs::write(vault.join(path), content).unwrap();
    }
    assert!(
        rig.store().get(KEY).ok() == done,
        "the commit is not taken for current"
    );
}

/// Returns what the key holds after the request was cut off and repeated, and node 1 was lost.
fn repeat_and_lose_node_1(rig: &Rig, request: &Request, status: u16) -> Option<Vec<u8>> {
    commit_on_node_1_only(rig, request);
    let response = request.send(rig.gateway().address).unwrap();
    assert_eq!(response.status, status, "{}", response.text());
    rig.lose(1);
    rig.run("repair vault", 0);
    let response = Request::new("GET", KEY)
        .send(rig.gateway().address)
        .unwrap();
    assert!([200, 404].contains(&response.status), "{}", response.text());
    response.is_ok().then_some(response.body)
}

fn rig_with_old_object() -> Rig {
    let rig = Rig::new("exact");
    rig.gateway().ok(Request::put(KEY, "old"));
    rig
}

#[test]
fn a_repeated_complete_survives_the_loss_of_a_node() {
    let rig = rig_with_old_object();
    let content = bytes(1, 600_000);
    let complete = rig.gateway().upload(KEY, std::slice::from_ref(&content));
    assert!(repeat_and_lose_node_1(&rig, &complete, 200) == Some(content));
}

#[test]
fn a_repeated_delete_survives_the_loss_of_a_node() {
    let delete = Request::new("DELETE", KEY);
    assert_eq!(
        repeat_and_lose_node_1(&rig_with_old_object(), &delete, 204),
        None
    );
}

#[test]
fn what_made_a_repeated_conditional_put_fail_survives_the_loss_of_a_node() {
    let put = Request::put(KEY, "new").header("if-none-match", "*");
    let held = repeat_and_lose_node_1(&Rig::new("exact"), &put, 412);
    assert_eq!(held, Some(b"new".to_vec()));
}
