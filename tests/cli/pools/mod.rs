//! Stores that grow, shrink, get zones and change their layout. This file has what their tests share.

mod converting;
mod growing;
mod removing;
mod rescue;
mod settings;

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::support::{Sandbox, random};

/// Files of `data` that have extents of their own. The rest share a pack.
const LARGE_FILES: usize = 8;

/// With a store `v` on `v/node-1` and so on, that holds the directory `data`.
fn pool(layout: &str, nodes: usize) -> Sandbox {
    let sandbox = Sandbox::new();
    let locations = String::from_iter((1..=nodes).map(|node| format!(" --node v/node-{node}")));
    sandbox.ok(&format!("init v --layout {layout}{locations}"));
    fill(&sandbox);
    sandbox
}

fn fill(sandbox: &Sandbox) {
    for index in 0..12 {
        sandbox.write(format!("data/small-{index}"), random(index * 3001));
    }
    sandbox.ok("encode v data");
    for index in 0..LARGE_FILES {
        put(sandbox, &format!("large-{index}"), 600_000 + index);
    }
}

#[track_caller]
fn put(sandbox: &Sandbox, name: &str, size: usize) {
    sandbox.write(format!("data/{name}"), random(size));
    sandbox.ok(&format!("encode v data/{name} --name data/{name}"));
}

/// The files below `root` and their contents.
fn files(sandbox: &Sandbox, root: &str) -> BTreeMap<PathBuf, Vec<u8>> {
    let root = sandbox.path(root);
    let paths = sandbox.tree(&root).into_keys();
    let read = |path: PathBuf| Some((path.clone(), fs::read(root.join(path)).ok()?));
    paths.filter_map(read).collect()
}

fn shards(sandbox: &Sandbox, root: &str) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = files(sandbox, root);
    found.retain(|path, _| path.extension().is_some_and(|ending| ending == "shard"));
    found
}

#[track_caller]
fn assert_reads(sandbox: &Sandbox, options: &str) {
    sandbox.ok(&format!("decode v data -o out {options}"));
    assert!(
        files(sandbox, "out") == files(sandbox, "data"),
        "wrong bytes"
    );
    fs::remove_dir_all(sandbox.path("out")).unwrap();
}

/// Every byte is sound and right, no file is left over, and any `losses` nodes can go.
#[track_caller]
fn assert_whole(sandbox: &Sandbox, losses: usize) -> Value {
    let health = sandbox.ok("verify v --json").json();
    assert_eq!(health["bearable_losses"], losses, "{health:#}");
    assert_eq!(health["leftover_files"], 0, "{health:#}");
    assert_eq!(health["notes"], json!([]));
    assert_reads(sandbox, "");
    health
}

/// One key of every node.
fn column(report: &Value, key: &str) -> Value {
    let nodes = report["nodes"].as_array().unwrap().iter();
    nodes.map(|node| node[key].clone()).collect()
}

fn status(sandbox: &Sandbox) -> Value {
    sandbox.ok("status v --json").json()
}

fn bytes(figure: &Value) -> u64 {
    figure.as_u64().unwrap()
}
