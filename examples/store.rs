//! A store that survives the loss of three of its six nodes: `cargo run --example store`.

use std::io::{Read, Seek, SeekFrom, Write};

use lrrc::{Layout, PutOptions, RepairOptions, Store, VerifyOptions};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let vault = tempfile::tempdir()?;
    let store = Store::create(vault.path(), Layout::default())?;

    store.put("notes/today", "buy more disks")?;
    let mut log = store.writer("notes/log", &PutOptions::new())?;
    for line in 0..100_000 {
        writeln!(log, "line {line:05}")?;
    }
    log.finish()?;

    for node in ["node-1", "node-2", "node-6"] {
        std::fs::remove_dir_all(vault.path().join(node))?;
    }
    for info in store.list("notes/")?.objects {
        println!("{} has {} bytes", info.name, info.size);
    }
    let mut reader = store.object("notes/log")?.reader();
    let mut last = String::new();
    reader.seek(SeekFrom::End(-11))?;
    reader.read_to_string(&mut last)?;
    assert_eq!(last, "line 99999\n");

    let report = store.repair(&RepairOptions::new())?;
    println!(
        "rebuilt {} nodes: {} bytes moved, {} written",
        report.nodes.len(),
        report.bytes_transferred,
        report.bytes_written
    );
    assert!(store.verify(&VerifyOptions::new())?.is_healthy());
    Ok(())
}
