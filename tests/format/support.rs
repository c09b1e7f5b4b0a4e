use std::path::Path;
use std::time::{Duration, SystemTime};

use lrrc::{ObjectKind, RepairOptions, StoreOptions};

use crate::common::{Image, Vault, image, restore};
use crate::decoder::{self, Decoded};
use crate::frozen::{Objects, copy_of, everything, frozen};

pub fn content(seed: u64, size: u64) -> Vec<u8> {
    (0..size)
        .map(|i| ((i * i + seed * i + seed) % 251) as u8)
        .collect()
}

pub fn thawed(store: &str) -> Vault {
    copy_of(&frozen(&format!("format/{store}")), StoreOptions::new())
}

/// Copies a store into the source tree, unless one of that name is there already.
pub fn freeze(vault: &Vault, store: &str) {
    let mut files = image(vault.dir.path());
    files.retain(|path, _| {
        let name = path.file_name().unwrap().to_string_lossy();
        name != "lrrc-lock" && !name.starts_with("lrrc-reserve-")
    });
    let place = frozen(&format!("format/{store}"));
    if !place.exists() {
        restore(&files, &place);
    }
}

/// The shards below a directory, wherever they lie and whatever their role.
pub fn shards(root: &Path) -> Image {
    let mut files = image(root);
    files.retain(|_, bytes| bytes.starts_with(b"LRRCSHRD"));
    files
}

#[track_caller]
pub fn repair(vault: &Vault) {
    let report = vault.store.repair(&RepairOptions::new()).unwrap();
    assert!(report.is_complete(), "{report:#?}");
    vault.assert_healthy();
}

pub fn lose_all_that_may_be_lost(vault: &Vault) {
    let layout = vault.store.layout();
    (1..=layout.n() - layout.k()).for_each(|node| vault.lose(node));
}

/// The library and the plain decoder both give `expected`, and agree on all else of each object.
#[track_caller]
pub fn assert_both_read(vault: &Vault, expected: &Objects) -> Decoded {
    let layout = vault.store.layout();
    assert!(everything(&vault.store) == *expected, "lrrc, {layout}");
    let decoded = decoder::read_store(vault.dir.path()).unwrap();
    let contents = decoded.objects.iter().map(|(name, o)| (name, &o.content));
    assert!(contents.eq(expected), "the decoder, {layout}");

    let kinds = [ObjectKind::File, ObjectKind::Directory, ObjectKind::Symlink];
    for info in vault.store.list("").unwrap().objects {
        let about = &decoded.objects[info.name.as_bytes()].about;
        let (counter, id) = about.version;
        assert_eq!(info.version, format!("{counter}-{id:016x}"));
        assert_eq!(info.checksum, about.checksum);
        assert_eq!(info.kind, kinds[about.kind as usize]);
        assert_eq!(u64::from(info.mode), about.mode);
        assert_eq!(info.modified, time(about.modified));
        assert_eq!(info.attributes, about.attributes);
    }
    decoded
}

pub fn time((seconds, nanoseconds): (i64, u32)) -> SystemTime {
    let distance = Duration::from_secs(seconds.unsigned_abs());
    let second = match seconds < 0 {
        true => SystemTime::UNIX_EPOCH - distance,
        false => SystemTime::UNIX_EPOCH + distance,
    };
    second + Duration::new(0, nanoseconds)
}
