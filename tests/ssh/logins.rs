//! What ssh is told, and hosts that take few logins at a time.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::rig::Rig;

const TURN_AWAY: &str = "echo 'kex_exchange_identification: Connection closed' >&2; exit 255";

#[test]
fn only_a_program_called_ssh_is_given_the_options_of_openssh() {
    let rig = Rig::new("exact", &[2, 3, 4, 5, 6]);
    for (name, is_openssh) in [("ssh", true), ("plink", false)] {
        let program = rig.at(name);
        fs::write(&program, "#!/bin/sh\necho \"$@\" >\"$RIG/arguments\"\n").unwrap();
        fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
        let program = program.display();
        for line in [format!("{program}"), format!("A=b {program} -4")] {
            rig.finish(1, rig.command("status vault").env("LRRC_SSH", line));
            let arguments = fs::read_to_string(rig.at("arguments")).unwrap();
            assert_eq!(
                arguments.contains("-oForwardAgent=no"),
                is_openssh,
                "{arguments}"
            );
        }
    }
}

#[test]
fn a_login_that_is_turned_away_is_tried_again_but_not_for_ever() {
    let rig = Rig::new("exact", &[2, 3, 4, 5, 6]);
    let twice = format!(r#"if [ "$(wc -l <"$RIG/connections")" -le 2 ]; then {TURN_AWAY}; fi"#);
    rig.hook(1, &format!(r#"{twice}; far "$@""#));
    assert_eq!(rig.run(0, "status vault").connections.len(), 3);

    rig.hook(1, TURN_AWAY);
    let ran = rig.run(1, "status vault --timeout 1");
    assert!(ran.says("cannot connect to h1").connections.len() <= 12);
}

#[test]
fn fourteen_nodes_on_one_host_log_in_at_most_eight_at_a_time() {
    let rig = Rig::empty();
    fs::create_dir(rig.at("logging-in")).unwrap();
    rig.hook(
        1,
        r#"touch "$RIG/logging-in/$$"; sleep 0.3; ls "$RIG/logging-in" | wc -l >>"$RIG/crowds"
           rm "$RIG/logging-in/$$"; far "$@""#,
    );
    let location = |number| format!("ssh://h1{}", rig.node(number).display());
    let locations = Vec::from_iter((1..=14).map(location));
    let ran = rig.init(0, "rs:10+4 --timeout 600", &locations);
    assert_eq!(ran.connections.len(), 14);
    let crowds = fs::read_to_string(rig.at("crowds")).unwrap();
    let largest = crowds.lines().map(|n| n.trim().parse().unwrap()).max();
    assert!((Some(2)..=Some(8)).contains(&largest), "{crowds}");
}
