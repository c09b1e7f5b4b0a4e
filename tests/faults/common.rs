use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use lrrc::{Layout, Store, StoreOptions};
use tempfile::TempDir;

pub use crate::files::{Image, bytes, files_below, image, shards_in, spoil};

/// Runs `case` in a fresh directory for each family of layouts. All three have six nodes.
pub fn for_each_layout(case: impl Fn(Site)) {
    for layout in ["exact", "mbr", "rs:4+2"] {
        println!("layout {layout}");
        case(Site::new(layout));
    }
}

/// A working directory, in which the store is `vault`.
pub struct Site {
    dir: TempDir,
    pub layout: Layout,
}

impl Site {
    pub fn new(layout: &str) -> Self {
        Self {
            dir: TempDir::new().unwrap(),
            layout: layout.parse().unwrap(),
        }
    }

    /// As [`for_each_layout`], with `content` stored as `file`.
    pub fn each_with(content: &[u8], case: impl Fn(Site)) {
        for_each_layout(|site| {
            site.put("file", content, 0);
            case(site);
        });
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(relative)
    }

    pub fn node(&self, number: usize) -> PathBuf {
        self.path(format!("vault/node-{number}"))
    }

    /// The losses that the layout always survives.
    pub fn bearable(&self) -> usize {
        self.layout.n() - self.layout.k()
    }

    /// The store, opened afresh through the library.
    pub fn store(&self) -> Store {
        let options = StoreOptions::new().sync(false);
        options.open(self.path("vault")).unwrap()
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_lrrc"));
        command.current_dir(self.dir.path()).stdin(Stdio::null());
        command.args(line.split(' ')).arg("--no-sync");
        command
    }

    /// Runs lrrc, expects the exit code, and returns all that it said on one line.
    #[track_caller]
    pub fn run(&self, line: &str, code: i32) -> String {
        let output = self.command(line).output().unwrap();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(code), "lrrc {line}\n{said}");
        Vec::from_iter(said.split_whitespace()).join(" ")
    }

    #[track_caller]
    pub fn json(&self, line: &str, code: i32) -> serde_json::Value {
        let output = self.command(line).arg("--json").output().unwrap();
        assert_eq!(output.status.code(), Some(code), "lrrc {line}\n{output:?}");
        serde_json::from_slice(&output.stdout).unwrap()
    }

    #[track_caller]
    pub fn put(&self, name: &str, content: &[u8], code: i32) {
        fs::write(self.path(name), content).unwrap();
        self.run(
            &format!("encode vault {name} --layout {}", self.layout),
            code,
        );
    }

    /// Decodes an object, expects `content`, and returns the warnings.
    #[track_caller]
    pub fn assert_reads(&self, name: &str, content: &[u8]) -> String {
        let said = self.run(&format!("decode vault {name} -o out --force"), 0);
        assert!(
            fs::read(self.path("out")).unwrap() == content,
            "wrong bytes"
        );
        fs::remove_file(self.path("out")).unwrap();
        said
    }

    /// Expects work for a repair, and full health after it.
    #[track_caller]
    pub fn assert_heals(&self) {
        self.run("verify vault", 1);
        self.run("repair vault", 0);
        self.run("verify vault", 0);
    }

    /// The shards on a node, largest first.
    pub fn shards(&self, number: usize) -> Vec<PathBuf> {
        shards_in(&self.node(number))
    }

    /// Inverts some bytes of a node's largest shard.
    pub fn spoil(&self, number: usize, offset: u64, length: usize) {
        spoil(&self.shards(number)[0], offset, length);
    }

    /// Spoils on `nodes` every packet of the second stripe of an object that is `size` bytes long
    /// and lies in one group. Returns the length of a stripe.
    pub fn spoil_second_stripe(&self, size: usize, nodes: RangeInclusive<usize>) -> usize {
        let (slot, checksum) = (65_536, 8);
        let packets = self.layout.file_packets();
        let stripe = (slot - checksum) * packets;
        let last_slot = (size % stripe).div_ceil(packets) + checksum;
        let run = size / stripe * slot + last_slot;
        for node in nodes {
            for column in 0..self.layout.node_packets() {
                self.spoil(node, (slot + column * run) as u64, 1);
            }
        }
        stripe
    }

    pub fn lose(&self, numbers: impl IntoIterator<Item = usize>) {
        for number in numbers {
            fs::remove_dir_all(self.node(number)).unwrap();
        }
    }

    /// Moves a node out of the store, as if its disk were unplugged.
    pub fn unplug(&self, number: usize) {
        fs::rename(self.node(number), self.path(format!("shelf-{number}"))).unwrap();
    }

    pub fn plug(&self, number: usize) {
        fs::rename(self.path(format!("shelf-{number}")), self.node(number)).unwrap();
    }
}

pub fn restore(image: &Image, root: &Path) {
    let _ = fs::remove_dir_all(root);
    for (path, bytes) in image {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), bytes).unwrap();
    }
}
