//! File systems on image files and through FUSE, which a test may fill, freeze or damage.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use rustix::fs::{FallocateFlags, fallocate, statvfs};

use crate::rig::{Rig, Running, wait_until};

#[derive(Clone, Copy, Debug)]
pub enum Format {
    /// With this many MiB.
    Ext4(u32),
    /// Of the smallest size that there is.
    Xfs,
}

/// An image that is mounted until this is dropped.
pub struct Disk<'a> {
    rig: &'a Rig,
    pub image: String,
    point: String,
}

impl<'a> Disk<'a> {
    pub fn new(rig: &'a Rig, point: &str, format: Format) -> Self {
        let image = format!("{}.img", point.replace('/', "-"));
        Self::with_image(rig, &image, point, format)
    }

    /// Both formats get few inodes, so that using them up is quick.
    pub fn with_image(rig: &'a Rig, image: &str, point: &str, format: Format) -> Self {
        let (size, make) = match format {
            Format::Ext4(size) => (size, "mkfs.ext4 -q -b 4096 -I 256 -m 0 -N 1024"),
            Format::Xfs => (300, "mkfs.xfs -q -i maxpct=1,size=2048"),
        };
        rig.sh(&format!("truncate -s {size}M {image}; {make} {image}"));
        Self::existing(rig, image, point)
    }

    pub fn existing(rig: &'a Rig, image: &str, point: &str) -> Self {
        let (image, point) = (image.to_owned(), point.to_owned());
        let disk = Self { rig, image, point };
        disk.mount();
        disk
    }

    pub fn mount(&self) {
        let Self { image, point, rig } = self;
        rig.sh(&format!("mkdir -p {point}; mount -o loop {image} {point}"));
    }

    pub fn unmount(&self) {
        self.rig.sh(&unmount(&self.point));
    }

    /// Afterwards nothing of the disk is in the cache.
    pub fn remount(&self) {
        self.unmount();
        self.mount();
    }

    fn ballast(&self) -> PathBuf {
        let folder = self.rig.path(&self.point).join("ballast");
        fs::create_dir_all(&folder).unwrap();
        folder
    }

    /// Takes every free block but for about `spare` bytes.
    pub fn use_up_blocks(&self, spare: u64) {
        // XFS gives back what it had set aside for growing files.
        self.remount();
        let ballast = self.ballast();
        let [spared, mut filler] = ["spared", "filler"].map(|name| {
            let mut options = File::options();
            let options = options.create(true).append(true);
            options.open(ballast.join(name)).unwrap()
        });
        if spare > 0 {
            fallocate(&spared, FallocateFlags::empty(), 0, spare).unwrap();
        }
        for step in [16 << 20, 1 << 20, 64 << 10, 4 << 10] {
            let end = || filler.metadata().unwrap().len();
            while fallocate(&filler, FallocateFlags::empty(), end(), step).is_ok() {}
        }
        let error = loop {
            let written = filler.write_all(&[1; 4096]);
            if let Err(error) = written.and_then(|()| filler.sync_all()) {
                break error;
            }
        };
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        spared.set_len(0).unwrap();
        spared.sync_all().unwrap();
    }

    pub fn use_up_inodes(&self) {
        self.remount();
        let ballast = self.ballast();
        let first = fs::read_dir(&ballast).unwrap().count();
        let create = |number: usize| File::create(ballast.join(number.to_string())).err();
        let error = (first..100_000).find_map(create).unwrap();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        assert!(statvfs(&ballast).unwrap().f_bavail > 1000, "blocks ran out");
    }

    pub fn make_room(&self) {
        fs::remove_dir_all(self.ballast()).unwrap();
        self.remount();
    }
}

impl Drop for Disk<'_> {
    fn drop(&mut self) {
        let point = &self.point;
        let line = format!(
            "! mountpoint -q {point} || {{ fsfreeze -u {point} || :; umount -l {point}; }}"
        );
        self.rig.sh(&line);
    }
}

/// Tries for a while, since another test's child may hold a file between its fork and its exec.
fn unmount(point: &str) -> String {
    format!("for _ in $(seq 100); do umount {point} && exit; sleep 0.1; done; exit 1")
}

/// A FUSE file system, mounted until this is dropped.
pub struct Fuse<'a> {
    rig: &'a Rig,
    point: String,
    driver: Option<Running>,
}

impl<'a> Fuse<'a> {
    /// Shows the folder `POINT.real` at `point`.
    pub fn mirror(rig: &'a Rig, point: &str) -> Self {
        let line = format!("mkdir -p {point}.real; exec bindfs -f {point}.real {point}");
        Self::start(rig, point, &line)
    }

    /// An exFAT disk, which folds case and has neither owners nor modes.
    pub fn exfat(rig: &'a Rig, point: &str) -> Self {
        rig.sh(&format!(
            "truncate -s 64M {point}.img; mkfs.exfat {point}.img"
        ));
        // Detached while in use, the loop device goes away with the driver.
        let line = format!(
            "device=$(losetup --find --show {point}.img); exec 3<$device; losetup -d $device; \
             exec mount.exfat-fuse -d $device {point} >/dev/null 2>&1"
        );
        Self::start(rig, point, &line)
    }

    fn start(rig: &'a Rig, point: &str, line: &str) -> Self {
        let driver = Some(rig.start(&format!("mkdir -p {point}; {line}")));
        let entry = format!(" {} fuse", rig.path(point).display());
        let mounts = || fs::read_to_string("/proc/self/mounts").unwrap();
        wait_until(&format!("`{line}` mounted"), || mounts().contains(&entry));
        let point = point.to_owned();
        Self { rig, point, driver }
    }

    /// From now on every call that reaches the driver hangs, until the result is dropped.
    pub fn hang(&self) -> Hang<'_> {
        let driver = self.driver.as_ref().unwrap().id();
        self.rig.sh(&format!("kill -STOP {driver}"));
        Hang(self.rig, driver)
    }
}

impl Drop for Fuse<'_> {
    fn drop(&mut self) {
        self.rig.sh(&format!("umount -l {}", self.point));
        if let Some(driver) = self.driver.take().filter(|_| !std::thread::panicking()) {
            driver.finish(&[0]);
        }
    }
}

pub struct Hang<'a>(&'a Rig, u32);

impl Drop for Hang<'_> {
    fn drop(&mut self) {
        self.0.sh(&format!("kill -CONT {}", self.1));
    }
}

/// A file system in memory, mounted until this is dropped.
pub struct Tmpfs<'a> {
    rig: &'a Rig,
    point: String,
}

impl<'a> Tmpfs<'a> {
    pub fn new(rig: &'a Rig, point: &str, mib: usize) -> Self {
        rig.sh(&format!(
            "mkdir {point}; mount -t tmpfs -o size={mib}m none {point}"
        ));
        let point = point.to_owned();
        Self { rig, point }
    }

    pub fn fill(&self) {
        let line = format!("cat /dev/zero >{}/ballast", self.point);
        self.rig.run(&line, &[1]).says("No space");
    }

    pub fn make_room(&self) {
        self.rig.sh(&format!("rm {}/ballast", self.point));
    }
}

impl Drop for Tmpfs<'_> {
    fn drop(&mut self) {
        self.rig.sh(&format!("umount -l {}", self.point));
    }
}
