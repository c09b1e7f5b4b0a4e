//! Everyday use.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::rig::{LAYOUTS, LRRC, Rig, STAND_IN};

#[test]
fn every_command_works_on_a_mix_of_hosts_and_directories() {
    for layout in LAYOUTS {
        let rig = Rig::new(layout, &[2, 5]);
        rig.encode(5_000_001);
        rig.run(0, "ls vault").says("file");

        let shard = fs::OpenOptions::new().write(true).open(rig.shard(1));
        shard.unwrap().write_all_at(&[0; 100], 300_000).unwrap();
        rig.lose(4);
        rig.decode("");
        rig.run(1, "verify vault").says("damaged");
        rig.run(0, "repair vault --node 4 --node 1");
        rig.run(0, "verify vault");

        rig.lose(2);
        rig.lose(3);
        rig.decode("");
        rig.run(0, "repair vault --node 2 --node 3");
        rig.run(0, "rm vault file");
        assert_eq!(rig.run(0, "ls vault --json").json(), serde_json::json!([]));
    }
}

#[test]
fn a_tree_of_small_files_is_stored_rebuilt_and_restored() {
    let rig = Rig::new("exact", &[]);
    fs::create_dir(rig.at("tree")).unwrap();
    let content = |index: usize| vec![index as u8; index * index];
    for index in 0..300 {
        fs::write(rig.at(&format!("tree/{index}")), content(index)).unwrap();
    }
    rig.run(0, "encode vault tree --no-sync");
    rig.lose(1);
    rig.run(0, "repair vault --node 1 --no-sync");
    [2, 3, 4].into_iter().for_each(|number| rig.lose(number));
    rig.run(0, "decode vault tree -o out --no-sync");
    for index in 0..300 {
        assert!(fs::read(rig.at(&format!("out/{index}"))).unwrap() == content(index));
    }
}

#[test]
fn a_command_connects_once_to_each_node_that_it_may_touch() {
    let rig = Rig::empty();
    let to = |hosts: &[usize]| Vec::from_iter(hosts.iter().map(|h| format!("h{h} {LRRC} serve")));
    let all = to(&[1, 2, 3, 4, 5, 6]);
    let made = rig.init(0, "exact", &Vec::from_iter((1..=6).map(|n| rig.url(n))));
    assert_eq!(made.connections, all);
    fs::write(rig.at("a"), "a").unwrap();
    fs::write(rig.at("b"), "b").unwrap();
    assert_eq!(rig.run(0, "encode vault a b").connections, all);
    let repaired = rig.run(0, "repair vault --node 4 --without 3");
    assert_eq!(repaired.connections, to(&[1, 2, 4, 5, 6]));
}

#[test]
fn the_path_is_never_on_a_command_line() {
    let rig = Rig::empty();
    let odd = "-x $(touch made) `touch made`; 'q' \"é\" %20 *";
    let locations = [
        format!("ssh://me@h1:2222{}", rig.at(odd).display()),
        "ssh://h2/~/below/home".into(),
        "n3".into(),
    ];
    let ran = rig.init(0, "rs:1+2", &locations);
    let expected = ["-p 2222 me@h1", "h2"].map(|to| format!("{to} {LRRC} serve"));
    assert_eq!(ran.connections, expected);
    assert!(rig.at(odd).join("lrrc-node").exists());
    assert!(rig.at("home/below/home/lrrc-node").exists());
    assert!(!rig.at("made").exists());
}

#[test]
fn a_host_that_looks_like_an_option_starts_nothing() {
    let rig = Rig::empty();
    let locations = ["ssh://-oProxyCommand=x/n", "n2", "n3"].map(String::from);
    let ran = rig.init(2, "rs:1+2", &locations);
    assert!(ran.says("host name").connections.is_empty());
}

#[test]
fn the_ssh_command_may_carry_arguments_or_have_spaces_in_its_path() {
    let rig = Rig::new("exact", &[2, 3, 4, 5, 6]);
    let with = |ssh: String| rig.finish(0, rig.command("status vault").env("LRRC_SSH", ssh));
    let ran = with(format!("UNUSED=1 sh '{STAND_IN}' -p $((20 + 2))"));
    assert_eq!(ran.connections, [format!("-p 22 h1 {LRRC} serve")]);
    std::os::unix::fs::symlink(STAND_IN, rig.at("my ssh")).unwrap();
    assert_eq!(
        with(rig.at("my ssh").display().to_string())
            .connections
            .len(),
        1
    );
}
