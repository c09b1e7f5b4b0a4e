//! What the user is told of a node that cannot be used.

use std::fs;

use crate::rig::Rig;

#[test]
fn each_cause_has_its_own_words() {
    let (rig, other) = (
        Rig::new("rs:1+5", &[6]),
        Rig::new("exact", &[1, 2, 3, 4, 5, 6]),
    );
    rig.hook(
        1,
        "echo 'ssh: connect to host h1: No route to host' >&2; exit 255",
    );
    rig.hook(2, "far lrrc-absent serve");
    rig.lose(3);
    fs::rename(other.node(3), rig.node(3)).unwrap();
    rig.hook(4, "echo 'This account is currently not available.'; exit 1");
    rig.hook(5, "exit 1");
    let ran = rig.run(3, "status vault --json");
    let nodes = &ran.json()["nodes"];
    let causes = [
        "cannot connect to h1 (ssh: connect to host h1: No route to host)",
        "lrrc is not installed on h2",
        "not this store's node",
        "printed \"This account is currently not available.\"",
        "did not start on h5",
    ];
    for index in 0..causes.len() {
        let detail = nodes[index]["detail"].as_str().expect(&ran.text);
        let told = causes.map(|cause| detail.contains(cause));
        assert_eq!(told, std::array::from_fn(|i| i == index), "{detail}");
    }
    assert_eq!(ran.text.matches("cannot connect").count(), 1);
    assert_eq!(ran.text.matches("not installed").count(), 1);
}

#[test]
fn a_node_outside_the_root_is_named_as_such() {
    let rig = Rig::new("exact", &[2, 3, 4, 5, 6]);
    fs::create_dir(rig.at("elsewhere")).unwrap();
    rig.hook(1, r#"far "$@" --root "$RIG/elsewhere""#);
    let ran = rig.run(1, "status vault --json");
    ran.says("outside the directory that `lrrc serve --root` allows");
}

#[test]
fn every_command_says_that_lrrc_is_missing_and_not_that_data_is() {
    let rig = Rig::new("rs:4+2", &[4, 5, 6]);
    rig.encode(1_000_000);
    (1..=3).for_each(|number| rig.hook(number, "far lrrc-absent serve"));
    for (exit, arguments) in [
        (3, "status vault"),
        (3, "verify vault"),
        (3, "decode vault file -o copy"),
        (3, "repair vault"),
        (4, "encode vault file --name again"),
        (4, "rm vault file"),
    ] {
        let ran = rig.run(exit, arguments);
        ran.says("lrrc is not installed on h2");
        assert!(!ran.text.contains("damaged"), "{arguments}: {}", ran.text);
    }
}

#[test]
fn an_absent_ssh_is_not_blamed_on_the_host() {
    let rig = Rig::new("exact", &[2, 3, 4, 5, 6]);
    let mut status = rig.command("status vault");
    let by_name = rig.finish(1, status.env("LRRC_SSH", "absent-ssh -4"));
    let by_default = rig.finish(1, status.env_remove("LRRC_SSH").env("PATH", rig.at("none")));
    for ran in [by_name, by_default] {
        ran.says("cannot connect").says("LRRC_SSH");
        assert!(!ran.text.contains("not installed"));
    }
}

#[test]
fn a_host_that_never_answers_is_tried_once() {
    let rig = Rig::new("exact", &[2, 3, 4, 5, 6]);
    rig.hook(1, "exec sleep 600");
    fs::write(rig.at("a"), "a").unwrap();
    fs::write(rig.at("b"), "b").unwrap();
    let ran = rig.run(1, "encode vault a b --timeout 1 --no-sync");
    ran.says("cannot connect to h1: timed out after 1s");
    assert_eq!(ran.connections.len(), 1);
}

#[test]
fn a_talkative_login_does_no_harm() {
    let rig = Rig::new("exact", &[2, 3, 4, 5, 6]);
    rig.hook(
        1,
        r#"echo Welcome; yes warning | head -c 3000000 >&2; far "$@""#,
    );
    rig.encode(100_000);
    rig.run(0, "verify vault");
}
