//! A pool of hosts and directories.

use std::fs;

use serde_json::json;

use crate::rig::Rig;

#[test]
fn a_pool_of_hosts_and_directories_grows_is_converted_and_shrinks() {
    for (layout, next) in [("exact", "msr:4+2"), ("mbr", "rs:4+2")] {
        let rig = Rig::new(layout, &[2, 5]);
        let run = |line: &str| rig.run(0, &format!("{line} --no-sync"));
        rig.encode(3_000_001);
        run(&format!("node add vault {} n8 --capacity 32M", rig.url(7)));
        run(&format!("node add vault {} --zone far", rig.url(9)));
        run("encode vault file --name again");
        run("rebalance vault");
        run(&format!("convert vault --layout {next}"));
        run("rebalance vault");
        rig.decode("--without 1,2");

        run("node remove vault --node 1");
        assert!(!rig.node(1).join("lrrc-node").exists());
        // One host has lost its disk, and the other no longer answers.
        rig.lose(4);
        rig.hook(6, "exit 255");
        rig.run(1, "status vault");
        run("node remove vault --node 4,6");

        let health = run("verify vault --json");
        assert_eq!(health.connections.len(), 3);
        let health = health.json();
        let nodes = health["nodes"].as_array().unwrap().iter();
        let numbers = Vec::from_iter(nodes.map(|node| &node["node"]));
        assert_eq!(json!(numbers), json!([2, 3, 5, 7, 8, 9]));
        assert_eq!(health["bearable_losses"], 2);
        rig.decode("--without 2,5");
        let again = run("decode vault again -o - --without 3,9");
        assert!(again.stdout == fs::read(rig.at("file")).unwrap());
    }
}
