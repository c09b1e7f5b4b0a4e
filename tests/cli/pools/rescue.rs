//! Pools that have lost their catalog or their list of nodes.

use serde_json::json;

use super::{assert_reads, assert_whole, column, pool, put};

#[test]
fn a_catalog_that_is_rebuilt_after_a_rebalance_and_a_conversion_has_the_current_bytes() {
    let sandbox = pool("exact", 6);
    sandbox.ok("node add v v/node-7 v/node-8 --capacity 32M");
    put(&sandbox, "in-parts", 5_000_000);
    put(&sandbox, "small-1", 77);
    put(&sandbox, "large-1", 400_000);
    sandbox.ok("rebalance v");
    sandbox.ok("convert v --layout rs:4+2");
    put(&sandbox, "large-2", 400_001);
    put(&sandbox, "large-3", 3_000_000);
    put(&sandbox, "large-4", 78);
    sandbox.shell("rm -r v/node-*/objects/00").exits(0);
    sandbox.run("ls v").exits(3).says("--rebuild-catalog");
    sandbox.ok("repair v --rebuild-catalog");
    let health = assert_whole(&sandbox, 2);
    assert_eq!(column(&health, "capacity")[7], 32 << 20);
    assert_reads(&sandbox, "--without 2,7");
}

#[test]
fn a_pool_is_rescued_from_its_folders_in_any_order() {
    let sandbox = pool("rs:4+2", 6);
    sandbox.ok("node add v v/node-7 v/node-8 v/node-9");
    sandbox.ok("node remove v --node 2");
    sandbox.ok("convert v --layout msr:4+2");
    sandbox.shell("mv v old").exits(0);
    let nodes = [9, 1, 7, 4, 8, 3, 6].map(|node| format!(" --node old/node-{node}"));
    let made = sandbox
        .run(&format!("init v --json{}", nodes.concat()))
        .exits(1);
    assert_eq!(
        column(&made.json(), "node"),
        json!([1, 3, 4, 5, 6, 7, 8, 9])
    );
    assert_reads(&sandbox, "--without 9");
    sandbox.ok("repair v --node 5");
    assert_eq!(assert_whole(&sandbox, 2)["layout"], "msr:4+2");
}
