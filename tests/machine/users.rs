//! Stores that other users, and root, get at.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;

use crate::disk::{Disk, Format, Fuse};
use crate::files::{bytes, shards_in, spoil};
use crate::rig::Rig;

/// Two users with no account, each with a group of their own and both in group 61000.
const FIRST: &str = "setpriv --reuid 61001 --regid 61001 --groups 61000";
const SECOND: &str = "setpriv --reuid 61002 --regid 61002 --groups 61000";

/// The store `s`, which the first user has made in a folder of theirs and put `file` in.
fn store_of_first_user() -> Rig {
    let rig = Rig::new();
    rig.write("file", &bytes(1, 600_000));
    rig.write("more", &bytes(2, 600_000));
    rig.sh("chmod 600 file; chown 61001:61001 . file");
    rig.sh(&format!("{FIRST} lrrc encode s file"));
    rig
}

/// Each kind, mode, owner and group that occurs in `paths`.
fn access_in(rig: &Rig, paths: &str) -> Vec<String> {
    let found = rig
        .sh(&format!("find {paths} -printf '%y %m %U:%G\\n'"))
        .out;
    Vec::from_iter(BTreeSet::from_iter(found.lines().map(str::to_owned)))
}

#[test]
#[ignore = "needs root"]
fn a_new_store_is_private_and_another_user_is_told_so() {
    let rig = store_of_first_user();
    let private = ["d 700 61001:61001", "f 600 61001:61001"];
    assert_eq!(access_in(&rig, "s/node-*"), private);
    for command in ["decode s file -o -", "ls s", "status s", "verify s"] {
        let refused = rig.run(&format!("{SECOND} lrrc {command}"), &[3, 4]);
        refused.says("Permission denied").omits("damaged");
        assert!(refused.out.len() < 10_000);
    }
}

#[test]
#[ignore = "needs root"]
fn a_new_node_in_an_open_directory_is_private_too() {
    let rig = Rig::new();
    rig.sh("mkdir a b c; echo secret >file");
    rig.init("rs:2+1", "a b c");
    rig.sh("umask 0; lrrc encode s file");
    assert_eq!(access_in(&rig, "a/* b/* c/*"), ["d 700 0:0", "f 600 0:0"]);
}

#[test]
#[ignore = "needs root"]
fn a_store_that_all_may_read_stays_so() {
    let rig = store_of_first_user();
    rig.sh("chmod -R go+rX s; rm -r s/node-2");
    rig.sh(&format!(
        "umask 077; {FIRST} lrrc repair s; {FIRST} lrrc encode s more"
    ));
    let open = ["d 755 61001:61001", "f 644 61001:61001"];
    assert_eq!(access_in(&rig, "s/node-*"), open);
    rig.sh(&format!(
        "{SECOND} lrrc verify s; {SECOND} lrrc decode s more -o - | cmp - more"
    ));
}

#[test]
#[ignore = "needs root"]
fn a_group_shares_a_store_as_the_manual_says() {
    let rig = store_of_first_user();
    rig.sh("chgrp -R 61000 s; chmod -R g+rwX s; rm -r s/node-2");
    spoil(&shards_in(&rig.path("s/node-1"))[0], 70_000, 1);
    rig.sh(&format!(
        "{SECOND} lrrc repair s; {SECOND} lrrc encode s more"
    ));
    spoil(&shards_in(&rig.path("s/node-2"))[0], 70_000, 1);
    rig.sh(&format!(
        "{FIRST} lrrc repair s; {FIRST} lrrc rm s more; {SECOND} lrrc verify s"
    ));
    let others = rig.sh("find s/node-* ! -group 61000 -o -perm /o=rwx -o ! -perm -g=rw");
    assert_eq!(others.out, "");
}

#[test]
#[ignore = "needs root"]
fn all_that_root_makes_in_a_users_store_is_the_users() {
    let rig = store_of_first_user();
    rig.sh("rm -r s/node-2 s/node-3/lrrc-* s/node-4/objects s/node-5/lrrc-lock s/lrrc.toml");
    rig.sh("lrrc repair s; lrrc encode s more; test -f s/lrrc.toml");
    assert_eq!(rig.sh("find s ! -user 61001 -o ! -group 61001").out, "");
    rig.sh(&format!(
        "{FIRST} lrrc rm s more; {FIRST} lrrc encode s more; {FIRST} lrrc verify s"
    ));
}

#[test]
#[ignore = "needs root"]
fn a_node_that_root_rebuilds_on_a_new_disk_is_the_users() {
    let rig = store_of_first_user();
    rig.sh("rm -r s/node-2");
    let _disk = Disk::new(&rig, "s/node-2", Format::Ext4(16));
    rig.sh("lrrc repair s");
    assert_eq!(
        rig.path("s/node-2").metadata().unwrap().mode() & 0o777,
        0o700
    );
    rig.sh(&format!(
        "{FIRST} lrrc encode s more; {FIRST} lrrc verify s"
    ));
}

#[test]
#[ignore = "needs root"]
fn shards_that_may_not_be_read_are_not_called_damaged() {
    let rig = store_of_first_user();
    rig.sh("chown 0 s/node-[1-5]/objects/*/*.shard");
    for command in ["decode s file -o out", "status s", "verify s", "repair s"] {
        let refused = rig.run(&format!("{FIRST} lrrc {command}"), &[3, 4]);
        refused.says("Permission denied").omits("damaged");
    }
    rig.sh(&format!("chown -R 61001 s; {FIRST} lrrc verify s"));
}

#[test]
#[ignore = "needs root"]
fn nodes_work_where_there_are_no_owners_or_modes() {
    let rig = Rig::new();
    let _exfat = Fuse::exfat(&rig, "card");
    rig.write("file", &bytes(3, 600_000));
    rig.init("rs:2+1", "card/a card/b card/c");
    rig.sh("lrrc encode s file; rm -r card/b; lrrc repair s --node 2; lrrc verify s");
    rig.assert_reads("file");
}

#[test]
#[ignore = "needs root"]
fn the_summary_says_that_owners_are_not_kept() {
    let rig = Rig::new();
    rig.sh("mkdir tree; echo a >tree/a; lrrc init s");
    rig.sh("lrrc encode s tree").omits("owner");
    rig.sh("echo b >tree/b; chown 61001 tree/b");
    rig.sh("lrrc encode s tree").says("owner");
}
