//! Who prints where: data on standard output, and all else on standard error.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Once, OnceLock};

use serde::{Serialize, Serializer};

use crate::exit::{Exit, Failure, Result};
use crate::progress::Bar;
use crate::{json, text};

pub struct Console {
    pub json: bool,
    pub quiet: bool,
    pub bar: Bar,
    /// Set once standard output holds data or its one JSON value.
    taken: AtomicBool,
    failed: Once,
    /// The store as it would be typed, if the command has just one.
    pub store: OnceLock<String>,
}

impl Console {
    pub fn new(json: bool, quiet: bool) -> Self {
        Self {
            json,
            quiet,
            bar: Bar::new(!quiet && io::stderr().is_terminal()),
            taken: AtomicBool::new(false),
            failed: Once::new(),
            store: OnceLock::new(),
        }
    }

    /// Keeps JSON off standard output, which will carry data.
    pub fn reserve_output(&self) {
        self.taken.store(true, Relaxed);
    }

    /// Prints the command's result if `--json` was given.
    pub fn json(&self, value: &impl Serialize) -> Result<()> {
        if !self.json || self.taken.swap(true, Relaxed) {
            return Ok(());
        }
        self.write(|out| {
            serde_json::to_writer_pretty(&mut *out, value)?;
            writeln!(out)
        })
    }

    /// Prints an array as the command's result if `--json` was given, each item as it comes.
    pub fn json_list(&self, items: impl Iterator<Item = impl Serialize>) -> Result<()> {
        if !self.json || self.taken.swap(true, Relaxed) {
            return Ok(());
        }
        self.write(|out| {
            serde_json::Serializer::pretty(&mut *out).collect_seq(items)?;
            writeln!(out)
        })
    }

    /// Prints the command's result unless `--json` was given.
    pub fn print(&self, print: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        if self.json { Ok(()) } else { self.write(print) }
    }

    /// Writes to standard output. If the reader has left, the command still ends as it would have.
    pub fn write(&self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        self.bar.clear();
        let mut out = BufWriter::new(io::stdout().lock());
        match write(&mut out).and_then(|()| out.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => written.map_err(Failure::io("write to standard output")),
        }
    }

    /// A line of the summary.
    pub fn say(&self, message: impl Display) {
        if !self.quiet {
            self.tell("", &message);
        }
    }

    /// Something that is in order, and that a person should hear of even with `--quiet`.
    pub fn note(&self, message: impl Display) {
        self.tell("", &message);
    }

    pub fn warn(&self, message: impl Display) {
        self.tell("warning: ", &message);
    }

    pub fn error(&self, message: impl Display) {
        self.tell("error: ", &message);
    }

    /// Reports what ended the command: once, though the work and a signal may both end it.
    pub fn fail(&self, failure: &Failure) -> Exit {
        self.failed.call_once(|| {
            if matches!(failure.exit, Exit::Signal(_)) && io::stderr().is_terminal() {
                // Back over the ^C that the terminal has echoed.
                let _ = io::stderr().write_all(b"\r");
            }
            self.error(&failure.message);
            let _ = self.json(&json::failure(failure));
        });
        failure.exit
    }

    /// The library does not know how the store is typed, so the commands in its advice say `STORE`.
    pub fn with_store_named(&self, message: &str) -> String {
        let named = |part: &str| match self.store.get() {
            Some(store) if part.starts_with("lrrc ") => {
                part.replacen(" STORE", &format!(" {store}"), 1)
            }
            _ => part.to_owned(),
        };
        Vec::from_iter(message.split('`').map(named)).join("`")
    }

    /// Only a terminal gets wrapped lines, so that a log has each message on one.
    fn tell(&self, label: &str, message: &dyn Display) {
        self.bar.clear();
        let size = rustix::termios::tcgetwinsize(io::stderr());
        let columns = size.ok().map(|size| usize::from(size.ws_col));
        let width = columns.filter(|&width| width >= 40).unwrap_or(usize::MAX);
        let message = self.with_store_named(&format!("{label}{message}"));
        let message = text::wrap(&text::printable(&message), width);
        let _ = io::stderr().write_all(format!("{message}\n").as_bytes());
    }
}
