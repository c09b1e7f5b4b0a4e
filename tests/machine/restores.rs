//! Restoring trees to disks that are small or fold case, and over files that are there.

use std::fs;

use crate::disk::{Disk, Format, Fuse};
use crate::rig::Rig;

#[test]
#[ignore = "needs root"]
fn a_sparse_file_is_restored_to_a_disk_smaller_than_its_length() {
    let rig = Rig::new();
    let _disk = Disk::new(&rig, "small", Format::Ext4(16));
    rig.sh("mkdir tree; truncate -s 64M tree/sparse");
    rig.sh("dd if=/dev/urandom of=tree/sparse bs=4096 seek=5000 count=1 conv=notrunc");
    rig.sh("lrrc encode s tree --layout rs:4+1 --no-sync");
    rig.sh("lrrc decode s tree -o small/tree; diff -r tree small/tree");
    rig.sh("lrrc decode s tree/sparse -o small/alone; cmp tree/sparse small/alone");
}

#[test]
#[ignore = "needs root"]
fn two_names_that_a_disk_takes_for_one_are_reported() {
    let rig = Rig::new();
    let _exfat = Fuse::exfat(&rig, "card");
    rig.sh("mkdir tree; echo lower >tree/a; echo UPPER >tree/A; lrrc encode s tree");
    for (out, flag) in [("card/plain", ""), ("card/forced", "--force")] {
        for _ in 0..2 {
            let report = rig.run(&format!("lrrc decode s tree -o {out} --json {flag}"), &[4]);
            let count = |key: &str| report.json()[key].as_u64().unwrap();
            assert_eq!(count("files") + count("unchanged"), 1);
            assert_eq!(fs::read_dir(rig.path(out)).unwrap().count(), 1);
            report.says("another spelling");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_file_is_synced_before_it_replaces_another() {
    let rig = Rig::new();
    rig.sh("mkdir tree out; for i in $(seq 20); do echo new $i >tree/$i; echo old >out/$i; done");
    rig.sh("lrrc encode s tree");
    let calls = "trace=fsync,fdatasync,syncfs,rename,renameat,renameat2";
    let decode = "lrrc decode s tree -o out --force --threads 1";
    rig.sh(&format!(
        "strace -f -e {calls} -o trace {decode}; diff -r tree out"
    ));
    let (mut synced, mut replaced) = (0, 0);
    for call in fs::read_to_string(rig.path("trace")).unwrap().lines() {
        synced += usize::from(call.contains("sync("));
        synced += 20 * usize::from(call.contains("syncfs("));
        replaced += usize::from(call.contains(" rename") && call.ends_with("= 0"));
        assert!(replaced <= synced, "{call}");
    }
    assert_eq!(replaced, 20);
}
