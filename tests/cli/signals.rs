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
