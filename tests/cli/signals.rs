//! Ctrl-C while a command waits on a pipe.

use std::io::{Read, Write};
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Ran, Sandbox, random};

fn start(sandbox: &Sandbox, line: &str) -> Child {
    let mut command = sandbox.command(line);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    command.stderr(Stdio::piped()).spawn().unwrap()
}

#[test]
fn a_signal_ends_an_encode_that_waits_for_input_and_leaves_the_old_version() {
    // Ctrl-C reaches the whole pipeline, so the input may also end at that moment.
    for (signal, exit, input_ends) in [
        (Signal::INT, 130, false),
        (Signal::INT, 130, true),
        (Signal::TERM, 143, false),
    ] {
        let sandbox = Sandbox::with_file("exact", 1000);
        let mut child = start(&sandbox, "encode v - --name file --json");
        let mut input = child.stdin.take().unwrap();
        input.write_all(&random(9_000_000)).unwrap();
        kill_process(Pid::from_child(&child), signal).unwrap();
        let _open = (!input_ends).then_some(input);
        let ran = Ran::from(child.wait_with_output().unwrap()).exits(exit);
        assert_eq!(ran.json()["kind"], "interrupted");
        assert_eq!(sandbox.ok("verify v --json").json()["leftover_files"], 0);
        assert_eq!(sandbox.ok("decode v file -o -").stdout, random(1000));
    }
}

#[test]
fn ctrl_c_ends_a_decode_whose_reader_has_stalled() {
    let sandbox = Sandbox::with_file("exact", 3_000_000);
    let mut child = start(&sandbox, "decode v file -o -");
    let mut output = child.stdout.take().unwrap();
    output.read_exact(&mut [0]).unwrap();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    Ran::from(child.wait_with_output().unwrap())
        .exits(130)
        .says("interrupted");
}

#[test]
fn ctrl_c_ends_a_conversion_that_waits_for_an_older_write_and_it_goes_on_later() {
    let sandbox = Sandbox::with_file("exact", 500_000);
    let mut writer = start(&sandbox, "encode v - --name stream --wait 100");
    let mut input = writer.stdin.take().unwrap();
    // So much has gone past the pipe and the writer's memory only once it has begun an extent.
    let stream = random(20_000_000);
    input.write_all(&stream).unwrap();
    let mut converter = start(&sandbox, "convert v --layout rs:4+2 --wait 1h --json");
    while sandbox.ok("config v --json").json()["layout"] != "rs:4+2" {
        assert!(converter.try_wait().unwrap().is_none());
    }
    kill_process(Pid::from_child(&converter), Signal::INT).unwrap();
    let ran = Ran::from(converter.wait_with_output().unwrap()).exits(130);
    assert_eq!(ran.says("run it again").json()["kind"], "interrupted");

    let early = sandbox.run("convert v --layout rs:4+2 --wait 0").exits(1);
    early.says("still under way");
    drop(input);
    Ran::from(writer.wait_with_output().unwrap()).exits(0);
    sandbox.ok("convert v --layout rs:4+2");
    assert_eq!(sandbox.ok("verify v --json").json()["unconverted_bytes"], 0);
    assert!(sandbox.ok("decode v stream -o -").stdout == stream);
    assert!(sandbox.ok("decode v file -o -").stdout == random(500_000));
}
