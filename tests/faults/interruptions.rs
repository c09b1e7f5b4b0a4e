//! Processes that are killed, and processes that meet.

use std::fs;
use std::io::{Read, Write};
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use crate::common::{Site, bytes, for_each_layout, image, spoil};
use crate::killer::Killer;

fn assert_no_litter(site: &Site, objects: usize) {
    site.run("verify vault", 0);
    // The list, and on each node the marker, the lock, one commit and the shards.
    let files = Vec::from_iter(image(&site.path("vault")).into_keys());
    assert_eq!(files.len(), 1 + 6 * (3 + objects), "{files:#?}");
}

#[test]
fn an_encode_killed_at_any_moment_leaves_the_old_or_the_new_file() {
    let versions = [bytes(1, 6_000_000), bytes(2, 6_000_001)];
    Site::each_with(&versions[0], |site| {
        let (mut killer, mut current) = (Killer::new(&site, "encode vault file"), 0);
        while killer.wants_more() {
            fs::write(site.path("file"), &versions[1 - current]).unwrap();
            let died = killer.kill();
            let found = site
                .command("decode vault file -o -")
                .output()
                .unwrap()
                .stdout;
            let version = versions
                .iter()
                .position(|version| *version == found)
                .unwrap();
            assert!(died || version != current, "an acknowledged write was lost");
            current = version;
        }
        site.run("encode vault file", 0);
        site.run("repair vault --quick", 0);
        assert_no_litter(&site, 1);
    });
}

#[test]
fn a_first_encode_killed_at_any_moment_can_be_run_again() {
    Site::each_with(b"small", |site| {
        let line = format!("encode vault file --layout {}", site.layout);
        let mut killer = Killer::new(&site, &line);
        while killer.wants_more() {
            fs::remove_dir_all(site.path("vault")).unwrap();
            killer.kill();
            site.run(&line, 0);
            site.run("verify vault", 0);
            site.run("repair vault --quick", 0);
            assert_no_litter(&site, 1);
        }
    });
}

#[test]
fn a_repair_killed_at_any_moment_loses_nothing_and_completes_when_run_again() {
    for_each_layout(|site| {
        let contents = Vec::from_iter((0..4).map(|seed| bytes(seed, 1_500_000)));
        (0..4).for_each(|index| site.put(&index.to_string(), &contents[index], 0));
        site.lose([1]);
        let mut killer = Killer::new(&site, "repair vault");
        while killer.wants_more() {
            let index = killer.tries as usize % 4;
            site.lose([killer.tries as usize % 6 + 1]);
            killer.kill();
            site.assert_reads(&index.to_string(), &contents[index]);
            site.run("repair vault --quick", 0);
            assert_no_litter(&site, 4);
        }
    });
}

#[test]
fn a_shard_that_a_killed_repair_left_staged_is_not_taken_on_trust() {
    Site::each_with(&bytes(3, 500_000), |site| {
        let shard = &site.shards(4)[0];
        for spoiled_bytes in [0, 1] {
            fs::rename(shard, shard.with_extension("staged")).unwrap();
            spoil(&shard.with_extension("staged"), 5000, spoiled_bytes);
            site.run("repair vault --quick", 0);
            assert!(shard.exists());
            assert_no_litter(&site, 1);
        }
    });
}

#[test]
fn a_reader_beside_two_writers_sees_only_whole_versions() {
    let versions = [bytes(4, 700_000), bytes(5, 700_000)];
    Site::each_with(&versions[0], |site| {
        let site = &site;
        thread::scope(|scope| {
            let writers = [0, 1].map(|index| {
                fs::write(site.path(index.to_string()), &versions[index]).unwrap();
                let line = format!("encode vault {index} --name file");
                scope.spawn(move || (0..15).for_each(|_| drop(site.run(&line, 0))))
            });
            while !writers.iter().all(|writer| writer.is_finished()) {
                let output = site.command("decode vault file -o -").output().unwrap();
                assert!(output.status.success() && versions.contains(&output.stdout));
            }
        });
        // A put that another has overtaken is also listed in a pack, so the last one runs alone.
        site.run("encode vault 0 --name file", 0);
        assert_no_litter(site, 1);
    });
}

#[test]
fn a_repair_spares_a_writer_for_as_long_as_its_process_lives() {
    Site::each_with(b"content", |site| {
        let mut command = site.command("encode vault - --name slow");
        let mut holder = command.stdin(Stdio::piped()).spawn().unwrap();
        // More than a pipe and a group of stripes hold, so it has shards by the time this returns.
        let input = holder.stdin.as_mut().unwrap();
        input.write_all(&vec![0; 40 << 20]).unwrap();
        let options = lrrc::StoreOptions::new().lock_wait(Duration::ZERO);
        let store = options.open(site.path("vault")).unwrap();
        let removed = || {
            store
                .repair(&lrrc::RepairOptions::new())
                .unwrap()
                .files_removed
        };
        store.put("file", "new").unwrap();
        assert_eq!(removed(), 0);
        holder.kill().unwrap();
        holder.wait().unwrap();
        assert!(removed() > 0);
        site.assert_reads("file", b"new");
        assert_no_litter(&site, 1);
    });
}

#[test]
fn a_reader_that_closes_the_pipe_early_ends_the_decode_quietly() {
    Site::each_with(&bytes(6, 9_000_000), |site| {
        let mut command = site.command("decode vault file -o -");
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child
            .stdout
            .take()
            .unwrap()
            .read_exact(&mut [0; 10])
            .unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
    });
}
