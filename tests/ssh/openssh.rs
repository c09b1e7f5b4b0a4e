//! What only the real client and server can show.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use crate::rig::{LRRC, Rig};

fn sshd() -> String {
    std::env::var("LRRC_TEST_SSHD").expect("run this through scripts/test-ssh")
}

/// Makes a store whose first nodes are on `hosts`.
fn init(rig: &Rig, hosts: &[&str], options: &str) -> Command {
    let mut command = rig.command("init vault --layout rs:1+2");
    for number in 1..=3 {
        let host = hosts.get(number - 1);
        let start = host.map_or(String::new(), |host| format!("ssh://{host}"));
        command.args(["--node", &format!("{start}{}", rig.node(number).display())]);
    }
    let ssh = format!("ssh -F {}/ssh_config {options}", sshd());
    command.env("LRRC_SSH", ssh);
    command
}

#[test]
#[ignore = "needs scripts/test-ssh"]
fn a_forced_command_confines_the_client_whatever_it_asks_to_run() {
    let (rig, outsider) = (Rig::empty(), Rig::empty());
    let key = fs::read_to_string(format!("{}/user.pub", sshd())).unwrap();
    let (root, keys) = (rig.at(""), rig.at("keys"));
    let line = format!(
        "restrict,command=\"{LRRC} serve --root {}\" {key}",
        root.display()
    );
    fs::write(&keys, line).unwrap();
    let proxy = format!("{}/sshd -o AuthorizedKeysFile={}", sshd(), keys.display());
    for (client, exit) in [(&rig, 0), (&outsider, 4)] {
        let mut command = init(client, &["h1"], &format!("-o 'ProxyCommand={proxy}'"));
        let ran = client.finish(exit, command.env("LRRC_REMOTE_COMMAND", "false"));
        assert_eq!(ran.text.contains("--root"), exit != 0);
        assert_eq!(client.node(1).exists(), exit == 0);
    }
}

#[test]
#[ignore = "needs scripts/test-ssh"]
fn a_refused_key_is_told_in_the_words_of_ssh() {
    let rig = Rig::empty();
    let ran = rig.finish(4, &mut init(&rig, &["stranger"], "-o BatchMode=yes"));
    ran.says("cannot connect")
        .says("Permission denied (publickey)");
}

#[test]
#[ignore = "needs scripts/test-ssh"]
#[cfg(target_os = "linux")]
fn hosts_ask_for_passphrases_one_at_a_time() {
    let rig = Rig::empty();
    let init = init(&rig, &["guarded1", "h2", "guarded3"], "");
    let words = [init.get_program()].into_iter().chain(init.get_args());
    let line = Vec::from_iter(words.map(|word| format!("'{}'", word.display()))).join(" ");
    // `script` lends the command a terminal.
    let mut script = Command::new("script");
    script
        .args(["-qec", &line, "/dev/null"])
        .current_dir(rig.at(""));
    script.envs(
        init.get_envs()
            .filter_map(|(name, value)| Some((name, value?))),
    );
    script.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = script.spawn().unwrap();
    let (mut keyboard, mut screen) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let (mut shown, mut buffer) = (String::new(), [0; 4096]);
    for turn in 1..=2 {
        while shown.matches("Enter passphrase").count() < turn {
            // Time for a second prompt to barge in.
            std::thread::sleep(std::time::Duration::from_secs(3));
            let count = screen.read(&mut buffer).unwrap();
            assert!(count > 0, "{shown}");
            shown += &String::from_utf8_lossy(&buffer[..count]);
        }
        assert_eq!(shown.matches("Enter passphrase").count(), turn, "{shown}");
        keyboard.write_all(b"open sesame\n").unwrap();
    }
    screen.read_to_string(&mut shown).unwrap();
    assert!(child.wait().unwrap().success(), "{shown}");
}

#[test]
#[ignore = "needs scripts/test-ssh"]
fn settings_that_are_meant_for_a_terminal_are_overridden() {
    let rig = Rig::empty();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (port, ran_locally) = (taken.local_addr().unwrap().port(), rig.at("ran-locally"));
    let settings = format!(
        "RemoteCommand tmux attach\nRequestTTY force\n\
         LocalForward 127.0.0.1:{port} 127.0.0.1:{port}\nExitOnForwardFailure yes\n\
         PermitLocalCommand yes\nLocalCommand touch {}\nInclude {}/ssh_config\n",
        ran_locally.display(),
        sshd()
    );
    fs::write(rig.at("config"), settings).unwrap();
    let ssh = format!("ssh -F {}", rig.at("config").display());
    rig.finish(0, init(&rig, &["h1"], "").env("LRRC_SSH", ssh));
    assert!(rig.node(1).join("lrrc-node").exists() && !ran_locally.exists());
}
