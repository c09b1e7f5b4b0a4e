//! A scratch directory to run commands in.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use serde_json::Value;
use tempfile::TempDir;

pub const LRRC: &str = env!("CARGO_BIN_EXE_lrrc");
/// Each has six nodes, and survives the loss of any two.
pub const LAYOUTS: [&str; 3] = ["exact", "mbr", "rs:4+2"];
pub const PACKET: usize = 65_528;

pub fn random(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    ChaCha8Rng::seed_from_u64(size as u64).fill_bytes(&mut bytes);
    bytes
}

pub fn os(bytes: &[u8]) -> &OsStr {
    OsStr::from_bytes(bytes)
}

pub struct Sandbox(TempDir);

/// What `diff -r`, `stat` and `readlink` say of an entry.
#[derive(Debug, PartialEq, Eq)]
pub struct Entry {
    mode: u32,
    modified: (i64, i64),
    content: Vec<u8>,
}

impl Sandbox {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// With a store `v` that holds `file`, of `size` random bytes.
    pub fn with_file(layout: &str, size: usize) -> Self {
        let sandbox = Self::new();
        sandbox.write("file", random(size));
        sandbox.ok(&format!("encode v file --layout {layout}"));
        sandbox
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(path)
    }

    pub fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn read(&self, path: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(path)).unwrap()
    }

    pub fn has(&self, path: &str) -> bool {
        self.path(path).symlink_metadata().is_ok()
    }

    /// The arguments are the words of `line`. Nothing is synced, since no test here cuts the power.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(LRRC);
        command.current_dir(self.0.path()).stdin(Stdio::null());
        command.arg("--no-sync").args(line.split_whitespace());
        command
    }

    pub fn run(&self, line: &str) -> Ran {
        Ran::of(&mut self.command(line))
    }

    /// With more arguments, of any bytes.
    pub fn run_with(&self, line: &str, more: &[&[u8]]) -> Ran {
        Ran::of(self.command(line).args(more.iter().map(|bytes| os(bytes))))
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> Ran {
        self.run(line).exits(0)
    }

    /// Runs a script in which `lrrc` is the binary as it is, with syncs.
    pub fn shell(&self, script: &str) -> Ran {
        let script = format!("lrrc() {{ \"$LRRC\" \"$@\"; }}; {script}");
        let mut command = Command::new("sh");
        command.current_dir(self.0.path()).env("LRRC", LRRC);
        Ran::of(command.args(["-c", &script]).stdin(Stdio::null()))
    }

    pub fn lose(&self, nodes: impl IntoIterator<Item = usize>) {
        for node in nodes {
            fs::remove_dir_all(self.path(format!("v/node-{node}"))).unwrap();
        }
    }

    /// The largest shard on a node of `v`.
    pub fn shard(&self, node: usize) -> PathBuf {
        let objects = self.path(format!("v/node-{node}/objects"));
        let entries = self.tree(&objects).into_iter();
        objects.join(
            entries
                .max_by_key(|(_, entry)| entry.content.len())
                .unwrap()
                .0,
        )
    }

    /// Damages the packets in the first half of that shard.
    pub fn rot(&self, node: usize) {
        let file = fs::File::options()
            .write(true)
            .open(self.shard(node))
            .unwrap();
        let half = file.metadata().unwrap().len() as usize / 2;
        file.write_all_at(&vec![0; half], 8192).unwrap();
    }

    pub fn names(&self, store: &str) -> Vec<String> {
        let listing = self.ok(&format!("ls {store} --json")).json();
        let entries = listing.as_array().unwrap().iter();
        entries
            .map(|entry| entry["name"].as_str().unwrap().to_owned())
            .collect()
    }

    /// Everything in `root`, itself included, by relative path.
    pub fn tree(&self, root: impl AsRef<Path>) -> BTreeMap<PathBuf, Entry> {
        let root = self.path(root);
        let (mut waiting, mut found) = (vec![root.clone()], BTreeMap::new());
        while let Some(path) = waiting.pop() {
            let about = path.symlink_metadata().unwrap();
            let content = if about.is_dir() {
                waiting.extend(fs::read_dir(&path).unwrap().map(|e| e.unwrap().path()));
                Vec::new()
            } else if about.is_symlink() {
                fs::read_link(&path)
                    .unwrap()
                    .as_os_str()
                    .as_bytes()
                    .to_vec()
            } else {
                fs::read(&path).unwrap()
            };
            let entry = Entry {
                mode: about.mode(),
                modified: (about.mtime(), about.mtime_nsec()),
                content,
            };
            found.insert(path.strip_prefix(&root).unwrap().to_owned(), entry);
        }
        found
    }

    /// Runs `action`, and checks that nothing in `root` changed.
    #[track_caller]
    pub fn unchanged<T>(&self, root: &str, action: impl FnOnce() -> T) -> T {
        let contents = || {
            let entries = self.tree(root).into_iter();
            Vec::from_iter(entries.map(|(path, entry)| (path, entry.mode, entry.content)))
        };
        let before = contents();
        let result = action();
        assert!(contents() == before, "something in {root:?} changed");
        result
    }
}

impl Drop for Sandbox {
    /// A read-only directory would keep its files from being removed.
    fn drop(&mut self) {
        self.shell("chmod -R u+rwx .");
    }
}

/// A command that has ended.
pub struct Ran {
    code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        command.output().unwrap().into()
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        self
    }

    /// Checks standard error.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(
            self.stderr.contains(words),
            "no {words:?} in:\n{}",
            self.stderr
        );
        self
    }

    /// Checks standard output.
    #[track_caller]
    pub fn prints(self, words: &str) -> Self {
        assert!(
            self.text().contains(words),
            "no {words:?} in:\n{}",
            self.text()
        );
        self
    }

    #[track_caller]
    pub fn fits_80_columns(&self) {
        let too_long = self.text().lines().find(|line| line.chars().count() > 80);
        assert_eq!(too_long, None);
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.stdout).unwrap()
    }

    /// Standard output, which must be exactly one JSON value whose keys are all in the reference.
    #[track_caller]
    pub fn json(&self) -> Value {
        let value = serde_json::from_slice(&self.stdout).unwrap();
        assert_documented(&value);
        value
    }
}

fn assert_documented(value: &Value) {
    match value {
        Value::Array(items) => items.iter().for_each(assert_documented),
        Value::Object(keys) => keys.iter().for_each(|(key, value)| {
            assert!(
                REFERENCE.contains(&format!("`{key}`")),
                "docs/cli.md lacks `{key}`"
            );
            assert_documented(value);
        }),
        _ => {}
    }
}

pub const REFERENCE: &str = include_str!("../../docs/cli.md");
