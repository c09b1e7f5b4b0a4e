//! Limits on threads, open files and memory give fewer workers or exit 4, and harm nothing.
#![cfg(target_os = "linux")]

use std::fs;
use std::process::Command;

use crate::common::{Site, bytes, image};

/// Runs a line after the shell commands in `limit`, and says whether it did its work.
#[track_caller]
fn works_or_exits_4(site: &Site, limit: &str, line: &str) -> bool {
    let output = Command::new("sh")
        .args(["-c", &format!("{limit} && exec \"$0\" {line} --no-sync")])
        .arg(env!("CARGO_BIN_EXE_lrrc"))
        .current_dir(site.path(""))
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let is_orderly = matches!(output.status.code(), Some(0 | 4)) && !said.contains("panicked");
    assert!(is_orderly, "{limit}: {line}: {}\n{said}", output.status);
    output.status.success()
}

/// `ulimit -u` does not bind root, and counts all of a user's processes. So each thread gets a
/// stack of 1 GiB, in an address space with room for `count` of them.
fn at_most_threads(count: usize) -> String {
    let kib = (count << 20) + (900 << 10);
    let stack = 1 << 30;
    format!("export RUST_MIN_STACK={stack} MALLOC_ARENA_MAX=1 RAYON_NUM_THREADS=3; ulimit -v {kib}")
}

/// Runs each command under `limit`, and says whether all did their work.
fn run_every_command(limit: &str) -> bool {
    let site = Site::new("rs:4+2");
    site.put("old", &bytes(9, 600_000), 0);
    fs::create_dir(site.path("tree")).unwrap();
    for (seed, size) in [(1, 1000), (2, 300_000), (3, 3_000_000)] {
        fs::write(site.path(format!("tree/{seed}")), bytes(seed, size)).unwrap();
    }
    let mut all_worked = true;
    let mut run = |line: &str| {
        if !works_or_exits_4(&site, limit, line) {
            all_worked = false;
            site.run("repair vault", 0);
            site.run(line, 0);
        }
    };
    run("encode vault tree");
    run("status vault");
    run("verify vault");
    site.lose([2]);
    run("repair vault");
    run("decode vault tree -o out");
    run("copy vault other");
    assert!(image(&site.path("out")) == image(&site.path("tree")));
    site.run("verify vault", 0);
    site.run("verify other", 0);
    all_worked
}

#[test]
fn one_thread_beside_the_main_one_is_enough_for_every_command() {
    assert!(!run_every_command(&at_most_threads(0)));
    for threads in [1, 3, 4, 6] {
        assert!(run_every_command(&at_most_threads(threads)), "{threads}");
    }
}

#[test]
fn threads_that_were_asked_for_and_cannot_be_had_are_exit_4() {
    let site = Site::new("exact");
    site.put("file", b"content", 0);
    for line in ["status vault --threads 8", "bench --size 1K"] {
        assert!(!works_or_exits_4(&site, &at_most_threads(2), line));
    }
}

#[test]
fn too_few_open_files_are_exit_4() {
    assert!(!run_every_command("ulimit -n 8"));
    for files in [10, 13, 16, 22, 24, 28, 32, 40, 48] {
        run_every_command(&format!("ulimit -n {files}"));
    }
    assert!(run_every_command("ulimit -n 128"));
}

#[test]
fn buffers_that_do_not_fit_in_memory_are_exit_4() {
    let site = Site::new("exact");
    let line = "bench --layout rs:4+2 --size 900M --threads 1";
    assert!(!works_or_exits_4(&site, "ulimit -v 400000", line));
}

#[test]
fn a_benchmark_that_would_fill_the_disk_is_refused_before_it_writes() {
    let site = Site::new("exact");
    fs::create_dir(site.path("dir")).unwrap();
    let modified = || site.path("dir").metadata().unwrap().modified().unwrap();
    let before = modified();
    let said = site.run("bench --size 1P --dir dir", 4);
    assert!(said.contains("smaller --size"), "{said}");
    assert_eq!(modified(), before);
}
