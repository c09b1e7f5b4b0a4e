use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use lrrc::Layout;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use tempfile::TempDir;

pub fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Runs `case` in a fresh directory for each family of layouts. All three have six nodes.
pub fn for_each_layout(case: impl Fn(Site)) {
    for layout in ["exact", "mbr", "rs:4+2"] {
        println!("layout {layout}");
        case(Site {
            dir: TempDir::new().unwrap(),
            layout: layout.parse().unwrap(),
        });
    }
}

/// A working directory, in which the store is `vault`.
pub struct Site {
    dir: TempDir,
    pub layout: Layout,
}

impl Site {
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

    /// The files of objects on a node, sorted.
    pub fn shards(&self, number: usize) -> Vec<PathBuf> {
        files_below(&self.node(number).join("objects"))
    }

    /// Inverts some bytes of a node's first shard.
    pub fn spoil(&self, number: usize, offset: u64, length: usize) {
        let mut options = fs::File::options();
        let file = options
            .read(true)
            .write(true)
            .open(&self.shards(number)[0])
            .unwrap();
        let mut bytes = vec![0; length];
        file.read_exact_at(&mut bytes, offset).unwrap();
        bytes.iter_mut().for_each(|byte| *byte = !*byte);
        file.write_all_at(&bytes, offset).unwrap();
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

pub fn files_below(root: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(root).into_iter().flatten().flatten();
    let below = |path: PathBuf| {
        if path.is_dir() {
            files_below(&path)
        } else {
            vec![path]
        }
    };
    let mut files = Vec::from_iter(entries.flat_map(|entry| below(entry.path())));
    files.sort();
    files
}

pub type Image = BTreeMap<PathBuf, Vec<u8>>;

/// Every file below `root`, with its bytes.
pub fn image(root: &Path) -> Image {
    let read = |path: PathBuf| {
        (
            path.strip_prefix(root).unwrap().into(),
            fs::read(&path).unwrap(),
        )
    };
    files_below(root).into_iter().map(read).collect()
}

pub fn restore(image: &Image, root: &Path) {
    let _ = fs::remove_dir_all(root);
    for (path, bytes) in image {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), bytes).unwrap();
    }
}
