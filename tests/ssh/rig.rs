use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use rustix::process::{Pid, test_kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub const LRRC: &str = env!("CARGO_BIN_EXE_lrrc");
pub const STAND_IN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/ssh/stand-in");
pub const LAYOUTS: [&str; 3] = ["exact", "mbr", "rs:4+2"];

/// A folder with the store `vault`, whose node I is in `nI`, on host `hI` unless it is local.
pub struct Rig(TempDir);

pub struct Ran {
    pub stdout: Vec<u8>,
    /// Standard output and standard error.
    pub text: String,
    /// The arguments of each ssh that was started.
    pub connections: Vec<String>,
}

impl Ran {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).unwrap()
    }

    pub fn helpers(&self) -> Vec<usize> {
        serde_json::from_value(self.json()["helpers"].take()).unwrap()
    }

    #[track_caller]
    pub fn says(&self, words: &str) -> &Self {
        assert!(self.text.contains(words), "no {words:?} in {}", self.text);
        self
    }
}

impl Rig {
    pub fn empty() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn new(layout: &str, local: &[usize]) -> Self {
        Self::with_nodes(6, layout, local)
    }

    pub fn with_nodes(count: usize, layout: &str, local: &[usize]) -> Self {
        let rig = Self::empty();
        let location = |number: usize| match local.contains(&number) {
            true => format!("n{number}"),
            false => rig.url(number),
        };
        rig.init(0, layout, &Vec::from_iter((1..=count).map(location)));
        rig
    }

    pub fn url(&self, number: usize) -> String {
        format!("ssh://h{number}{}", self.node(number).display())
    }

    #[track_caller]
    pub fn init(&self, exit: i32, layout: &str, locations: &[String]) -> Ran {
        let mut command = self.command(&format!("init vault --layout {layout}"));
        command.args(locations.iter().flat_map(|location| ["--node", location]));
        self.finish(exit, &mut command)
    }

    pub fn at(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    pub fn node(&self, number: usize) -> PathBuf {
        self.at(&format!("n{number}"))
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(LRRC);
        command
            .args(arguments.split(' '))
            .current_dir(self.0.path());
        command.env("LRRC_SSH", STAND_IN).env("RIG", self.0.path());
        command
            .env("LRRC_REMOTE_COMMAND", LRRC)
            .stdin(Stdio::null());
        command
    }

    #[track_caller]
    pub fn run(&self, exit: i32, arguments: &str) -> Ran {
        self.finish(exit, &mut self.command(arguments))
    }

    /// Also checks that no ssh outlives the command.
    #[track_caller]
    pub fn finish(&self, exit: i32, command: &mut Command) -> Ran {
        fs::write(self.at("connections"), "").unwrap();
        let output = command.output().unwrap();
        let shown = &output.stdout[..output.stdout.len().min(8192)];
        let text = String::from_utf8_lossy(&[shown, &output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(exit), "{text}");
        let mut connections = Vec::new();
        for line in fs::read_to_string(self.at("connections")).unwrap().lines() {
            let (pid, arguments) = line.split_once(' ').unwrap();
            let pid = Pid::from_raw(pid.parse().unwrap()).unwrap();
            assert!(test_kill_process(pid).is_err(), "left behind: {line}");
            connections.push(arguments.to_owned());
        }
        connections.sort();
        Ran {
            stdout: output.stdout,
            text,
            connections,
        }
    }

    /// Stores this many random bytes as `file`.
    pub fn encode(&self, length: usize) {
        let mut bytes = vec![0; length];
        ChaCha8Rng::seed_from_u64(length as u64).fill_bytes(&mut bytes);
        fs::write(self.at("file"), bytes).unwrap();
        self.run(0, "encode vault file --no-sync");
    }

    #[track_caller]
    pub fn decode(&self, options: &str) -> Ran {
        let ran = self.run(0, format!("decode vault file -o - {options}").trim_end());
        assert!(ran.stdout == fs::read(self.at("file")).unwrap());
        ran
    }

    pub fn hook(&self, number: usize, script: &str) {
        fs::write(self.at(&format!("h{number}.hook")), script).unwrap();
    }

    pub fn unhook(&self, number: usize) {
        fs::remove_file(self.at(&format!("h{number}.hook"))).unwrap();
    }

    pub fn lose(&self, number: usize) {
        fs::remove_dir_all(self.node(number)).unwrap();
    }

    /// The one shard on a node.
    pub fn shard(&self, number: usize) -> PathBuf {
        let within = |dir: &Path| fs::read_dir(dir).unwrap().map(|e| e.unwrap().path());
        let files = within(&self.node(number).join("objects")).flat_map(|fan| within(&fan));
        let shards = files.filter(|file| file.extension().unwrap() == "shard");
        let [shard] = Vec::from_iter(shards).try_into().unwrap();
        shard
    }
}

pub fn size(path: PathBuf) -> u64 {
    fs::metadata(path).map_or(0, |metadata| metadata.len())
}
