//! Running `ssh`, ending it, and saying why it ended.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind, Read};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use super::address::Address;
use super::message::printable;

/// The end of standard error that is kept for messages.
const TAIL_BYTES: usize = 400;
/// The name under which the shell that runs `LRRC_SSH` complains.
const SHELL_NAME: &str = "LRRC_SSH";
/// What suits a login at a terminal would break a link, or lend the host more than it needs. `scp`
/// overrides the same settings. Options in `LRRC_SSH` come first, and so win.
const OVERRIDES: [&str; 6] = [
    "-oRemoteCommand=none",
    "-oRequestTTY=no",
    "-oClearAllForwardings=yes",
    "-oForwardAgent=no",
    "-oForwardX11=no",
    "-oPermitLocalCommand=no",
];

/// How to start the far side.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Launcher {
    pub address: Address,
    ssh: Option<OsString>,
    remote_command: OsString,
}

/// This end of a far side's standard input and output. They are sockets and not pipes, since a
/// socket has time limits and can be shut under a thread that waits on it.
pub(super) struct Channel {
    pub requests: UnixStream,
    pub answers: UnixStream,
    pub process: Option<Process>,
}

impl Launcher {
    pub fn from_env(address: Address) -> Self {
        let var = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        Self {
            address,
            ssh: var("LRRC_SSH"),
            remote_command: var("LRRC_REMOTE_COMMAND").unwrap_or_else(|| "lrrc".into()),
        }
    }

    /// Whether the program is called `ssh`. Any other may not know OpenSSH's options.
    fn is_openssh(&self) -> bool {
        let is_ssh = |program: &[u8]| program == b"ssh" || program.ends_with(b"/ssh");
        match &self.ssh {
            None => true,
            Some(path) if is_program(path) => is_ssh(path.as_encoded_bytes()),
            Some(line) => words(line)
                .find(|word| !is_assignment(word))
                .is_some_and(is_ssh),
        }
    }

    /// Whether this is OpenSSH with a terminal to ask its questions on.
    pub fn may_prompt(&self) -> bool {
        self.is_openssh() && std::fs::File::open("/dev/tty").is_ok()
    }

    fn command(&self) -> Command {
        match &self.ssh {
            None => Command::new("ssh"),
            Some(path) if is_program(path) => Command::new(path),
            Some(line) => {
                // With `exec` our child is ssh itself, and so can be ended.
                let sets_variable = words(line).next().is_some_and(is_assignment);
                let mut script = OsString::from(if sets_variable { "exec env " } else { "exec " });
                script.push(line);
                script.push(r#" "$@""#);
                let mut shell = Command::new("/bin/sh");
                shell.arg("-c").arg(script).arg(SHELL_NAME);
                shell
            }
        }
    }

    /// With `batch`, ssh fails where it would have asked a question.
    pub fn start(&self, batch: bool) -> io::Result<Channel> {
        let mut command = self.command();
        if self.is_openssh() {
            command.args(OVERRIDES);
        }
        if batch {
            command.arg("-oBatchMode=yes");
        }
        command.args(self.address.arguments());
        command.arg(&self.remote_command).arg("serve");
        let (requests, input) = UnixStream::pair()?;
        let (answers, output) = UnixStream::pair()?;
        let (errors, error_output) = UnixStream::pair()?;
        for socket in [&requests, &output] {
            // Only for speed: ssh then finds work waiting whenever it runs.
            let _ = rustix::net::sockopt::set_socket_send_buffer_size(socket, 1 << 20);
        }
        command.stdin(OwnedFd::from(input));
        command.stdout(OwnedFd::from(output));
        command.stderr(OwnedFd::from(error_output));
        let listener = errors.try_clone()?;
        let thread = thread::Builder::new().name("lrrc-ssh-errors".into());
        let stderr_tail = thread.spawn(move || read_tail(listener))?;
        let child = command.spawn().map_err(|error| {
            let program = command.get_program().display();
            io::Error::other(format!(
                "cannot run {program}: {error}; install OpenSSH or correct LRRC_SSH"
            ))
        })?;
        let process = Some(Process {
            child,
            errors,
            stderr_tail: Some(stderr_tail),
            remote_command: self.remote_command.display().to_string(),
        });
        Ok(Channel {
            requests,
            answers,
            process,
        })
    }
}

/// Whether `LRRC_SSH` is the path of a program, and not a line for the shell.
fn is_program(line: &OsStr) -> bool {
    line.as_encoded_bytes().contains(&b'/') && Path::new(line).is_file()
}

fn words(line: &OsStr) -> impl Iterator<Item = &[u8]> {
    let words = line.as_encoded_bytes().split(u8::is_ascii_whitespace);
    words.filter(|word| !word.is_empty())
}

fn is_assignment(word: &[u8]) -> bool {
    word.contains(&b'=')
}

/// Reads standard error to its end, and returns the last of it.
fn read_tail(mut errors: UnixStream) -> Vec<u8> {
    let mut kept = Vec::new();
    let mut buffer = [0; 1024];
    loop {
        match errors.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Ok(0) | Err(_) => return kept,
            Ok(count) => kept.extend_from_slice(&buffer[..count]),
        }
        kept.drain(..kept.len().saturating_sub(TAIL_BYTES));
    }
}

/// A running `ssh`. Dropping it ends it and leaves no zombie.
pub(super) struct Process {
    child: Child,
    errors: UnixStream,
    stderr_tail: Option<JoinHandle<Vec<u8>>>,
    remote_command: String,
}

/// How a process ended.
#[derive(Default)]
pub(super) struct Exit {
    /// `None` if it had to be stopped.
    status: Option<ExitStatus>,
    stderr_tail: String,
    remote_command: String,
}

impl Process {
    /// Gives the process `grace` to end by itself, and then stops it.
    pub fn end(mut self, grace: Duration) -> Exit {
        let status = self.wait(grace);
        self.stop();
        let tail = self
            .stderr_tail
            .take()
            .and_then(|thread| thread.join().ok());
        Exit {
            status,
            stderr_tail: printable(&tail.unwrap_or_default()),
            remote_command: std::mem::take(&mut self.remote_command),
        }
    }

    fn wait(&mut self, limit: Duration) -> Option<ExitStatus> {
        let started = Instant::now();
        loop {
            match self.child.try_wait() {
                Ok(None) if started.elapsed() < limit => thread::sleep(Duration::from_millis(1)),
                result => return result.ok().flatten(),
            }
        }
    }

    fn stop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            // Gently first, so that ssh restores the terminal and ends its ProxyCommand.
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
            if self.wait(Duration::from_millis(100)).is_none() {
                let _ = self.child.kill();
                let _ = self.child.wait();
            }
        }
        // A master connection that ssh left running may hold the other end for hours.
        let _ = self.errors.shutdown(Shutdown::Read);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Exit {
    /// What the process last said and how it ended, ready to follow a message.
    pub fn detail(&self) -> String {
        match (self.stderr_tail.as_str(), self.status) {
            ("", None) => String::new(),
            ("", Some(status)) => format!(" ({status})"),
            (tail, _) => format!(" ({tail})"),
        }
    }

    /// Why no greeting came. `printed` is what came in its place.
    pub fn why_not_started(&self, host: &str, printed: &[u8]) -> String {
        let command = &self.remote_command;
        let detail = self.detail();
        // 255 is ssh's own status, and 126 and 127 are a shell's for what it cannot run.
        match self.status.and_then(|status| status.code()) {
            Some(126 | 127) if self.stderr_tail.starts_with(SHELL_NAME) => {
                format!("cannot connect to {host}{detail}; correct LRRC_SSH")
            }
            Some(126 | 127) => format!(
                "lrrc is not installed on {host}{detail}; \
                 install it there, or set LRRC_REMOTE_COMMAND to its path"
            ),
            Some(255) | None if printed.is_empty() => format!("cannot connect to {host}{detail}"),
            _ if printed.is_empty() => format!(
                "`{command} serve` did not start on {host}{detail}; check that lrrc is installed there"
            ),
            _ => format!(
                "`{command} serve` did not start on {host}{detail}, where the shell printed {:?}; \
                 check the account's shell and forced command",
                printable(&printed[..printed.len().min(TAIL_BYTES)])
            ),
        }
    }
}
