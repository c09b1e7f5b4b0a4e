//! Mistyped commands: each says what to type, and changes nothing.

use crate::support::{LAYOUTS, Ran, Sandbox};

#[track_caller]
fn refuses(sandbox: &Sandbox, line: &str, exit: i32, advice: &str) {
    let ran = sandbox.unchanged("", || sandbox.run(&format!("{line} --json")));
    let failure = ran.exits(exit).says(advice).json();
    assert_eq!(failure["exit_code"], exit);
    assert!(failure["error"].as_str().unwrap().contains(advice));
}

#[test]
fn arguments_of_the_wrong_shape_get_the_examples_of_their_command() {
    let sandbox = Sandbox::new();
    for (line, example) in [
        ("init v disk1 disk2", "--node /mnt/a/vault"),
        ("node set v --node 3 4 --zone a", "--node 1,2"),
        ("undo v photos", "--to 2d"),
        ("restore v", "lrrc decode vault"),
    ] {
        sandbox.run(line).exits(2).says(example);
    }
}

#[test]
fn a_wrong_name_size_or_command_is_answered_with_the_right_one() {
    let sandbox = Sandbox::with_file("rs:2+1", 10);
    let ran = sandbox.run("repair v 2").exits(4);
    ran.says("`lrrc repair v --node 2`");
    refuses(&sandbox, "node set v --node 1 --capacity 1.5T", 2, "1500GB");
    let ran = sandbox.run("init v --layout rs:1+2").exits(4);
    ran.says("`lrrc convert v");
    sandbox.ok("ls v /file").says("no name begins with /file");
}

#[test]
fn a_swapped_store_and_path_get_the_right_command() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::with_file(layout, 10);
        sandbox.write("photos/cat", "meow");
        refuses(&sandbox, "encode file v", 2, "`lrrc encode v file`");
        refuses(&sandbox, "encode file new", 2, "`lrrc encode new file`");
        refuses(&sandbox, "encode photos v", 2, "`lrrc encode v photos`");
        refuses(
            &sandbox,
            "encode photos file new",
            2,
            "`lrrc encode new photos file`",
        );
        refuses(&sandbox, "encode - v --name x", 2, "`lrrc encode v -");
        for command in ["decode", "verify", "rm", "ls"] {
            refuses(
                &sandbox,
                &format!("{command} file v"),
                2,
                "the store comes first",
            );
        }
    }
}

#[test]
fn a_store_or_node_inside_the_tree_is_refused() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::with_file(layout, 10);
        sandbox.write("t/a", "x");
        let nodes = "--node t/n1 --node n2 --node n3 --node n4 --node n5 --node n6";
        sandbox.ok(&format!("init w --layout {layout} {nodes}"));
        sandbox.shell("ln -s t link").exits(0);
        refuses(&sandbox, "encode v .", 2, "v is inside .");
        refuses(&sandbox, "encode v v", 2, "v is inside v");
        refuses(&sandbox, "encode t/new/store t", 2, "outside t");
        refuses(&sandbox, "encode link/store t", 2, "outside t");
        refuses(&sandbox, "encode w file t", 2, "n1 is inside t");
        refuses(
            &sandbox,
            "encode v v/node-1/objects",
            2,
            "no part of the store",
        );
    }
}

#[test]
fn a_layout_that_is_not_the_stores_points_to_copy() {
    for layout in LAYOUTS {
        let sandbox = Sandbox::with_file(layout, 10);
        let advice = "`lrrc copy v NEW_STORE --layout rs:3+3`";
        refuses(&sandbox, "encode v file --layout rs:3+3", 2, advice);
    }
}

#[test]
fn bad_inputs_make_no_store() {
    let sandbox = Sandbox::new();
    sandbox.write("a/same", "1");
    sandbox.write("b/same", "2");
    refuses(
        &sandbox,
        "encode v a/same absent",
        4,
        "cannot read absent: No such file",
    );
    refuses(&sandbox, "encode v -", 2, "--name NAME");
    refuses(&sandbox, "encode v a/same b/same", 2, "a/same and b/same");
    refuses(&sandbox, "encode v a b --name x", 2, "one at a time");
    refuses(&sandbox, "encode v a --name=", 2, "1 to 4096 bytes");
    refuses(
        &sandbox,
        "encode v a --layout mbr:13,4,3,1",
        2,
        "; try mbr:",
    );
    refuses(&sandbox, "encode v a --threads 0", 2, "--threads");
    refuses(
        &sandbox,
        "init v --node x --node y",
        2,
        "needs 6 node locations",
    );
    refuses(&sandbox, "encode a b", 4, "a is not a store");
    refuses(&sandbox, "encode ssh://localhost/v a", 2, "--node ssh://");
    refuses(&sandbox, "encode", 2, "<STORE>");
    refuses(&sandbox, "encoed v a", 2, "'encode'");
}

#[test]
fn a_path_that_is_no_store_and_a_name_that_is_not_there_exit_4() {
    let sandbox = Sandbox::with_file("exact", 10);
    for line in [
        "decode no x",
        "repair no",
        "verify no",
        "status no",
        "ls no",
        "rm no x",
        "copy no w",
    ] {
        refuses(&sandbox, line, 4, "no is not a store");
    }
    refuses(&sandbox, "ls v/node-1", 4, "is one node");
    refuses(&sandbox, "decode v flie", 4, "`lrrc ls v`");
    refuses(
        &sandbox,
        "decode v file -o no/out",
        4,
        "cannot write no/out",
    );
}

#[test]
fn a_kernel_that_the_cpu_lacks_exits_2_for_every_command() {
    let sandbox = Sandbox::with_file("exact", 10);
    let lines = "encode w file,decode v file -o out,repair v,verify v,status v,ls v,rm v file,\
                 init w,copy v w,layout,bench,serve,completions bash,man";
    for line in lines.split(',') {
        let run = || Ran::of(sandbox.command(line).env("LRRC_KERNEL", "abacus"));
        sandbox
            .unchanged("", run)
            .exits(2)
            .says("abacus")
            .says("table");
    }
}

#[test]
fn a_list_of_nodes_that_was_edited_badly_is_to_be_corrected() {
    let sandbox = Sandbox::new();
    sandbox.ok("init v --layout rs:1+1 --node a --node b");
    sandbox.write("v/lrrc.toml", "format = 2\nnodes = [a, b]\n");
    refuses(&sandbox, "ls v", 4, "line 2");
    refuses(&sandbox, "ls v", 4, "correct it");
}
