//! `layout --matrices` and `repair --explain`.

use std::fs;

use serde_json::{Value, json};

use crate::field::{Matrix, matrix, product, transpose};
use crate::support::{Ran, Sandbox, random};

/// Each node's Q in a new store.
fn first_matrices(sandbox: &Sandbox, layout: &str) -> Vec<Matrix> {
    let listed = sandbox.ok(&format!("layout {layout} --matrices --json"));
    let listed = listed.json();
    let nodes = listed[0]["matrices"].as_array().unwrap();
    nodes.iter().map(|node| matrix(&node["q"])).collect()
}

fn explanations(ran: Ran) -> Vec<Value> {
    ran.json()["explanations"].as_array().unwrap().clone()
}

fn index(of: &Value) -> usize {
    of["node"].as_u64().unwrap() as usize - 1
}

/// Checks Q′ = [Q₁b₁ … Qₛbₛ]·Z against the helpers' `matrices`, and then records Q′ there.
fn follow(explanation: &Value, matrices: &mut [Matrix]) {
    let mut vectors = Matrix::new();
    for send in explanation["sends"].as_array().unwrap() {
        let b = matrix(&json!([send["b"]]));
        vectors.extend(product(&b, &transpose(&matrices[index(send)])));
        assert_eq!(json!(vectors.last()), send["vector"]);
    }
    let rebuilt = product(&transpose(&vectors), &matrix(&explanation["z"]));
    assert_eq!(rebuilt, matrix(&explanation["q"]));
    matrices[index(explanation)] = rebuilt;
}

#[test]
fn the_matrices_of_exact_are_the_papers() {
    let sandbox = Sandbox::new();
    let matrices = first_matrices(&sandbox, "");
    assert_eq!(matrices.len(), 6);
    assert_eq!(matrices[0], [[1, 0], [0, 1], [0, 0], [0, 0]]);
    assert_eq!(matrices[3], [[27, 0], [28, 0], [0, 18], [0, 20]]);
    let printed = sandbox.ok("layout --matrices");
    printed.prints("Q6").prints("[  27   0 ]   [  28   0 ]");
    let table = sandbox.ok("layout exact --matrices --csv");
    assert_eq!(table.text().lines().count(), 1 + 6 * 4 * 2);
    table
        .prints("layout,node,row,column,value\n")
        .prints("\n\"exact:6,3,2,1\",4,3,2,18\n");
}

#[test]
fn wide_matrices_are_cut_to_80_columns_and_lose_no_entry() {
    let sandbox = Sandbox::new();
    for layout in ["msr:6+3", "regen:14,10,13,13", "mbr:12,8,9,1", "rs:20+20"] {
        let printed = sandbox.ok(&format!("layout {layout} --matrices"));
        printed.fits_80_columns();
        let rows = printed.text().lines().filter(|line| line.contains('['));
        let words = rows.flat_map(str::split_whitespace);
        let mut shown = Vec::from_iter(words.filter_map(|word| word.parse::<u8>().ok()));
        let mut entries = first_matrices(&sandbox, layout).concat().concat();
        shown.sort();
        entries.sort();
        assert!(shown == entries, "{layout}");
    }
}

#[test]
fn explain_gives_the_papers_repair_and_a_dry_run_writes_nothing() {
    let sandbox = Sandbox::with_file("exact", 300_000);
    sandbox.lose([4]);
    let line = "repair v --node 4 --without 3 --explain";
    let planned = sandbox.unchanged("v", || sandbox.ok(&format!("{line} --dry-run")));
    planned
        .prints("helper 1: b = (1, 166)\n  helper 2: b = (1, 187)")
        .prints("[  27   0 ]   [  27   0 ]")
        .prints("nothing was written");
    let done = explanations(sandbox.ok(&format!("{line} --json")));
    assert_eq!(done[0]["z"], json!([[27, 0], [0, 18]]));
    sandbox.ok("verify v");
    sandbox.ok("repair v --explain").prints("no plan");
    assert_eq!(
        sandbox.ok("repair v --json").json().get("explanations"),
        None
    );
}

#[test]
fn every_explanation_holds_as_an_equation_through_a_run_of_repairs() {
    for layout in ["exact", "mbr", "rs:4+2", "msr:4+2", "regen:6,4,5,3"] {
        let sandbox = Sandbox::with_file(layout, 1_100_000);
        let first = first_matrices(&sandbox, layout);
        let mut matrices = first.clone();
        for lost in [&[4][..], &[1], &[2, 5], &[6]] {
            sandbox.lose(lost.iter().copied());
            sandbox.ok("repair v --explain --dry-run").fits_80_columns();
            let planned = explanations(sandbox.ok("repair v --explain --dry-run --json"));
            let done = explanations(sandbox.ok("repair v --explain --json"));
            assert_eq!(planned, done, "{layout}");
            let mut nodes = Vec::from_iter(done.iter().map(|one| index(one) + 1));
            nodes.sort();
            assert_eq!(nodes, lost, "{layout}");
            done.iter().for_each(|one| follow(one, &mut matrices));
        }
        let redraws = layout.starts_with("mbr") || layout.starts_with("regen");
        assert_eq!(matrices != first, redraws, "{layout}");
    }
}

#[test]
fn the_new_matrix_is_the_one_in_the_rebuilt_shard() {
    let sandbox = Sandbox::with_file("mbr", 300_000);
    sandbox.lose([4]);
    let done = explanations(sandbox.ok("repair v --explain --json"));
    let columns = transpose(&matrix(&done[0]["q"])).concat();
    let shard = fs::read(sandbox.shard(4)).unwrap();
    assert!(shard.windows(columns.len()).any(|bytes| bytes == columns));
    sandbox.lose([1, 2]);
    assert!(sandbox.ok("decode v file -o -").stdout == random(300_000));
}

#[test]
fn in_a_pool_each_shard_gets_the_matrix_of_its_number() {
    let sandbox = Sandbox::new();
    let nodes = String::from_iter((1..=5).map(|node| format!(" --node v/node-{node}")));
    sandbox.ok(&format!("init v --layout rs:2+1{nodes}"));
    for name in 0..12 {
        sandbox.write(name.to_string(), random(50_000 + name));
        sandbox.ok(&format!("encode v {name}"));
    }
    sandbox.lose([4]);
    let first = first_matrices(&sandbox, "rs:2+1");
    let done = explanations(sandbox.ok("repair v --node 4 --explain --json"));
    assert!(!done.is_empty());
    for one in done {
        assert_eq!(one["node"], 4);
        let number = one["shard_number"].as_u64().unwrap() as usize;
        assert_eq!(matrix(&one["q"]), first[number - 1]);
        let sends = one["sends"].as_array().unwrap().iter();
        let vectors = matrix(&sends.map(|send| send["vector"].clone()).collect());
        let rebuilt = product(&transpose(&vectors), &matrix(&one["z"]));
        assert_eq!(rebuilt, first[number - 1]);
    }
}

#[test]
fn shards_with_the_same_steps_are_explained_once_and_small_ones_apart() {
    let sandbox = Sandbox::with_file("msr:10+4", 1_100_000);
    for name in ["a", "b"] {
        sandbox.write(name, "small");
        sandbox.ok(&format!("encode v {name}"));
    }
    sandbox.lose([1]);
    let printed = sandbox.ok("repair v --explain --dry-run");
    printed.fits_80_columns();
    printed.prints("helper 2: b = e");
    let done = explanations(sandbox.ok("repair v --explain --json"));
    let shards = |layout: &str| {
        let found = done.iter().find(|one| one["layout"] == layout);
        found.unwrap()["shards"].clone()
    };
    assert_eq!(done.len(), 2);
    assert_eq!(["msr:10+4", "rs:10+4"].map(shards), [1, 2]);

    sandbox.lose([2, 3]);
    let shared = explanations(sandbox.ok("repair v --explain --json"));
    let of_second = shared.iter().find(|one| one["node"] == 2);
    assert_eq!(of_second.unwrap()["shared_with"], json!([3]));
}
