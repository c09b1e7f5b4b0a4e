//! A working directory that any user can enter, and running commands in it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

/// Far more than anything here takes, even on a busy machine.
const PATIENCE: Duration = Duration::from_secs(90);

/// Waits until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "waited in vain until {what}");
        sleep(Duration::from_millis(5));
    }
}

/// Commands are lines of `sh`, in which `lrrc` is the binary under test.
pub struct Rig(TempDir);

impl Rig {
    pub fn new() -> Self {
        let advice = "run this through scripts/test-machine";
        assert!(rustix::process::geteuid().is_root(), "{advice}");
        let chosen = std::env::var("LRRC").expect(advice);
        let binary = Some(&*chosen).filter(|path| !path.is_empty());
        let binary = binary.unwrap_or(env!("CARGO_BIN_EXE_lrrc"));
        let rig = Self(TempDir::new().unwrap());
        // A copy, since other users may not reach the build directory.
        rig.sh(&format!("chmod 755 . && install -D '{binary}' bin/lrrc"));
        rig
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(relative)
    }

    pub fn write(&self, relative: &str, content: &[u8]) {
        fs::write(self.path(relative), content).unwrap();
    }

    pub fn start(&self, line: &str) -> Running {
        // Files and not pipes, which a process that the kernel holds on to would keep open.
        let [out, err] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let search = std::env::var("PATH").unwrap();
        let child = Command::new("sh")
            .args(["-ec", &format!("umask 022; {line}")])
            .env("PATH", format!("{}:{search}", self.path("bin").display()))
            .current_dir(self.0.path())
            .stdin(Stdio::null())
            .stdout(File::create(&out).unwrap())
            .stderr(File::create(&err).unwrap())
            .spawn();
        Running {
            line: line.to_owned(),
            child: child.unwrap(),
            out,
            err,
        }
    }

    /// Runs a line, and expects one of the exit `codes`.
    #[track_caller]
    pub fn run(&self, line: &str, codes: &[i32]) -> Output {
        self.start(line).finish(codes)
    }

    /// Runs a line that must succeed.
    #[track_caller]
    pub fn sh(&self, line: &str) -> Output {
        self.run(line, &[0])
    }

    /// Expects the object `name` of the store `s` to equal the file or tree of that name.
    #[track_caller]
    pub fn assert_reads(&self, name: &str) {
        self.sh(&format!(
            "lrrc decode s {name} -o out --no-sync; diff -r {name} out; rm -r out"
        ));
    }

    /// How much of `file` is in the page cache.
    pub fn cached_bytes(&self, file: &Path) -> u64 {
        let line = format!(
            "fincore --bytes --noheadings --output RES {}",
            file.display()
        );
        self.sh(&line).out.trim().parse().unwrap()
    }

    /// Makes the store `s` with its nodes at `nodes`.
    #[track_caller]
    pub fn init(&self, layout: &str, nodes: &str) -> Output {
        let flags = nodes.split(' ').map(|node| format!(" --node {node}"));
        let flags = String::from_iter(flags);
        self.sh(&format!("lrrc init s --layout {layout}{flags}"))
    }
}

pub struct Running {
    line: String,
    child: Child,
    out: NamedTempFile,
    err: NamedTempFile,
}

impl Running {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What it has printed so far.
    pub fn output(&self) -> Output {
        let read = |file| String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned();
        Output {
            out: read(&self.out),
            err: read(&self.err),
        }
    }

    #[track_caller]
    pub fn finish(mut self, codes: &[i32]) -> Output {
        let what = format!("`{}` ended", self.line);
        wait_until(&what, || self.child.try_wait().unwrap().is_some());
        let (status, output) = (self.child.wait().unwrap(), self.output());
        let expected = status.code().is_some_and(|code| codes.contains(&code));
        let Output { out, err } = &output;
        assert!(expected, "{what} with {status}, not {codes:?}\n{out}{err}");
        output
    }
}

pub struct Output {
    pub out: String,
    pub err: String,
}

impl Output {
    /// All that was printed, on one line.
    fn said(&self) -> String {
        let words = [&self.out, &self.err].map(|text| text.split_whitespace());
        Vec::from_iter(words.into_iter().flatten()).join(" ")
    }

    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(
            self.said().contains(text),
            "no {text:?} in: {}",
            self.said()
        );
        self
    }

    #[track_caller]
    pub fn omits(&self, text: &str) -> &Self {
        assert!(!self.said().contains(text), "{text:?} in: {}", self.said());
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap()
    }
}
