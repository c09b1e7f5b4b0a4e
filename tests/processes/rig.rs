//! A store named `vault` with a bucket named `bucket`, and processes that work on it.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

use lrrc::Store;
use tempfile::{NamedTempFile, TempDir};

use crate::client::{ACCESS_KEY, Request, Response, SECRET_KEY};

pub const LRRC: &str = env!("CARGO_BIN_EXE_lrrc");
pub const MIB: usize = 1 << 20;
/// So long that a busy machine fails no test.
pub const PATIENT: &str = "--wait 100";

pub struct Rig(TempDir);

impl Rig {
    pub fn new(layout: &str) -> Self {
        let rig = Self(TempDir::new().unwrap());
        rig.run(&format!("init vault --layout {layout}"), 0);
        let gateway = rig.gateway();
        gateway.ok(Request::put("bucket", ""));
        rig
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.0.path().join(relative)
    }

    pub fn store(&self) -> Store {
        Store::open(self.path("vault")).unwrap()
    }

    pub fn lose(&self, node: usize) {
        fs::remove_dir_all(self.path(&format!("vault/node-{node}"))).unwrap();
    }

    /// Any program, to be run in the rig's directory with the gateway's keys.
    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.0.path()).env_remove("LRRC_LOG");
        command
            .env("LRRC_ACCESS_KEY", ACCESS_KEY)
            .env("LRRC_SECRET_KEY", SECRET_KEY);
        command
            .env("LOOPBACK_ACCESS_KEY_ID", ACCESS_KEY)
            .env("LOOPBACK_SECRET_ACCESS_KEY", SECRET_KEY);
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = self.program(LRRC);
        command.args(line.split(' '));
        command
    }

    #[track_caller]
    pub fn run(&self, line: &str, code: i32) -> Output {
        finish(&mut self.command(line), code)
    }

    pub fn gateway(&self) -> Gateway {
        let line = format!("{} {PATIENT}", Gateway::LINE);
        Gateway::start(&mut self.command(&line)).unwrap()
    }
}

/// Runs a command to its end, and expects the exit `code`.
#[track_caller]
pub fn finish(command: &mut Command, code: i32) -> Output {
    let output = command.output().unwrap();
    assert_eq!(
        output.status.code(),
        Some(code),
        "{command:?}\n{}",
        said(&output)
    );
    output
}

pub fn said(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

/// It is killed when this is dropped.
pub struct Gateway {
    pub address: SocketAddr,
    child: Child,
    log: NamedTempFile,
}

/// How a gateway ended that never listened.
#[derive(Debug)]
pub struct Refusal {
    pub code: Option<i32>,
    pub log: String,
}

impl Gateway {
    pub const LINE: &str = "gateway vault --listen 127.0.0.1:0 --json";

    pub fn start(command: &mut Command) -> Result<Self, Refusal> {
        let log = NamedTempFile::new().unwrap();
        let mut child = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let address = lines.find_map(|line| {
            let line = line.unwrap();
            line.split_once("http://")?
                .1
                .split('"')
                .next()?
                .parse()
                .ok()
        });
        match address {
            Some(address) => Ok(Self {
                address,
                child,
                log,
            }),
            None => Err(Refusal {
                code: child.wait().unwrap().code(),
                log: fs::read_to_string(&log).unwrap(),
            }),
        }
    }

    /// All that it has written to standard error.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn ok(&self, request: Request) -> Response {
        let response = request.send(self.address).unwrap();
        assert!(response.is_ok(), "{} {}", response.status, response.text());
        response
    }

    /// The line that makes a store whose two nodes are folders of this gateway's bucket.
    pub fn init_store_on_it(&self, store: &str) -> String {
        let settings = format!("endpoint=http://{}&region=test&env=LOOPBACK", self.address);
        let nodes = ["one", "two"].map(|node| format!("--node s3://bucket/{node}?{settings}"));
        format!("init {store} --layout rs:1+1 {}", nodes.join(" "))
    }

    /// Uploads the parts, and returns the request that would complete the object.
    pub fn upload(&self, path: &str, parts: &[Vec<u8>]) -> Request {
        let id = self.ok(Request::begin_upload(path)).element("UploadId");
        let send = |(number, part): (usize, &Vec<u8>)| {
            let response = self.ok(Request::part(path, &id, number, part));
            response.header("etag").to_owned()
        };
        Request::complete(path, &id, &Vec::from_iter((1..).zip(parts).map(send)))
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
