//! Disks that have gone read-only.

use crate::disk::{Disk, Format};
use crate::rig::Rig;

#[test]
#[ignore = "needs root"]
fn status_names_the_nodes_that_cannot_be_written_and_keeps_its_exit_code() {
    let rig = Rig::new();
    let _disks = ["b", "c"].map(|point| Disk::new(&rig, point, Format::Ext4(48)));
    rig.init("exact", "a b/n c/n d e f");
    rig.sh("echo content >file; lrrc encode s file");
    rig.sh("lrrc status s").omits("read-only");

    rig.sh("mount -o remount,ro b");
    rig.sh("lrrc status s")
        .says("read-only: node 2 cannot be written")
        .says("less redundancy");

    rig.sh("mount -o remount,ro c");
    for line in ["lrrc status s", "lrrc status s -q", "lrrc verify s"] {
        rig.sh(line).says("no write can succeed");
    }
    let health = rig.sh("lrrc status s --json").json();
    let nodes = health["nodes"].as_array().unwrap();
    let flags = Vec::from_iter(nodes.iter().map(|node| node["read_only"] == true));
    assert_eq!(flags, [false, true, true, false, false, false]);
    rig.run("lrrc encode s file", &[4]);

    // A command in place of ssh, which runs the far end here.
    rig.write("near", b"#!/bin/sh\nexec lrrc serve\n");
    let far = rig.path("c/n");
    rig.sh("chmod +x near");
    let nodes = format!("a b/n ssh://far{} d e f", far.display());
    let flags = String::from_iter(nodes.split(' ').map(|node| format!(" --node {node}")));
    let over_ssh =
        format!("export LRRC_SSH=$PWD/near; lrrc init t{flags} >&2; lrrc status t --json");
    assert_eq!(rig.sh(&over_ssh).json()["nodes"][2]["read_only"], true);
}
