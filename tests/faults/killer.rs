//! `kill -9` at seeded moments of a command.

use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use crate::common::{Site, bytes, files_below};

/// Kills per test and layout. `LRRC_KILLS` asks for more.
fn kills() -> u64 {
    std::env::var("LRRC_KILLS").map_or(12, |count| count.parse().unwrap())
}

/// Kills a command at seeded moments, until some of those have fallen in the middle of its work.
pub struct Killer<'a> {
    site: &'a Site,
    line: String,
    /// How long the command takes, as far as is known on a machine whose load changes.
    usual: Duration,
    pub tries: u64,
    interrupted: u64,
}

impl<'a> Killer<'a> {
    /// Runs `line` once, to time it.
    pub fn new(site: &'a Site, line: &str) -> Self {
        let start = Instant::now();
        site.run(line, 0);
        Self {
            site,
            line: line.to_owned(),
            usual: start.elapsed(),
            tries: 0,
            interrupted: 0,
        }
    }

    pub fn wants_more(&self) -> bool {
        let enough = self.interrupted >= 3;
        assert!(enough || self.tries < 300, "no kill interrupts anything");
        !enough || self.tries < kills()
    }

    /// Runs the command and kills it. Returns whether it died unfinished.
    pub fn kill(&mut self) -> bool {
        let files = || files_below(&self.site.path("vault"));
        let before = files();
        let mut command = self.site.command(&self.line);
        let mut child = command.stderr(Stdio::null()).spawn().unwrap();
        thread::sleep(self.usual * u32::from(bytes(self.tries, 1)[0]) / 256);
        child.kill().unwrap();
        let died = child.wait().unwrap().code().is_none();
        match (died, files() != before) {
            (true, true) => self.interrupted += 1,
            (true, false) => self.usual = self.usual.mul_f64(1.2),
            (false, _) => self.usual = self.usual.mul_f64(0.7),
        }
        self.tries += 1;
        died
    }
}
