//! What belongs to the process as a whole: signals and limits.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, OnceLock};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::flag;
use signal_hook::iterator::Signals;

use crate::console::Console;
use crate::exit::{Exit, Failure};

/// The signal that asked us to stop, or 0.
static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);
/// Set once the command has something to commit or remove before it stops. It holds the words for
/// what an interruption leaves behind.
static WRITING: OnceLock<&str> = OnceLock::new();

/// A signal ends a command that only reads at once. One that writes is cancelled, and ended by a
/// second signal.
pub fn watch_signals(console: Arc<Console>) -> io::Result<()> {
    // With a handler, a write past the file size limit is an error and not the end.
    flag::register(SIGXFSZ, Arc::default())?;
    for signal in [SIGINT, SIGTERM] {
        flag::register_usize(signal, Arc::clone(&SIGNAL), signal as usize)?;
    }
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    thread::Builder::new().spawn(move || {
        let mut signals = signals.forever();
        let Some(signal) = signals.next() else { return };
        if WRITING.get().is_some() {
            let console = Arc::clone(&console);
            // Without a thread to spare, the hint is left out.
            let _ = thread::Builder::new().spawn(move || {
                thread::sleep(Duration::from_secs(1));
                console.say("finishing what is under way; Ctrl-C again stops at once, safely");
            });
            signals.next();
        }
        let exit = console.fail(&interrupted(signal as u8, None));
        std::process::exit(exit.code().into());
    })?;
    Ok(())
}

/// From now on a signal cancels the work, so that it can clean up. `leaves` tells the user in what
/// state that leaves things.
pub fn begin_writing(leaves: &'static str) {
    let _ = WRITING.set(leaves);
}

/// The failure to report, if a signal has asked us to stop.
pub fn interruption() -> Option<Failure> {
    let signal = SIGNAL.load(SeqCst);
    (signal != 0).then(|| interrupted(signal as u8, WRITING.get().copied()))
}

/// Fails if a signal has asked us to stop.
pub fn check_interruption() -> Result<(), Failure> {
    match interruption() {
        Some(failure) => Err(failure),
        None => Ok(()),
    }
}

fn interrupted(signal: u8, leaves: Option<&str>) -> Failure {
    let message = match leaves {
        Some(leaves) => format!("interrupted; {leaves}"),
        None => "interrupted".into(),
    };
    Failure::new(Exit::Signal(signal), "interrupted", message)
}

/// Starts rayon's global pool, by default with a thread for each core.
pub fn start_pool(threads: Option<usize>) -> Result<(), Failure> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads.unwrap_or(0));
    pool.build_global().map_err(|error| {
        let action = match threads {
            Some(threads) => format!("start {threads} threads"),
            None => "start a thread for each core".into(),
        };
        Failure::io(action)(io::Error::other(error))
            .advise("use fewer --threads, or raise the limit with `ulimit -u`")
    })
}

/// Raises the limit as far as it goes, since every object at work holds a file on each of up to 256 nodes.
pub fn raise_open_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS reports no maximum, and then refuses more than 10,240.
    for wanted in [maximum.unwrap_or(u64::MAX).min(1 << 20), 10_240] {
        let raised = Rlimit {
            current: current.map(|current| current.max(wanted)),
            maximum,
        };
        if setrlimit(Resource::Nofile, raised).is_ok() {
            return;
        }
    }
}

/// Unbuffered, since the standard library's handle searches all it is given for newlines.
pub fn standard_output() -> io::Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
}

/// Lets the other end of a standard pipe go on working while lrrc computes.
pub fn widen_pipes() {
    // It fails on what is no pipe, and past the user's allowance. Both are as they should be.
    #[cfg(target_os = "linux")]
    for end in [io::stdin().as_fd(), io::stdout().as_fd()] {
        let _ = rustix::pipe::fcntl_setpipe_size(end, 1 << 20);
    }
}

/// A pipe or terminal whose reads give way to a signal.
pub struct Interruptible(pub File);

impl Read for Interruptible {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const POLL_TIME: Timespec = Timespec {
            tv_sec: 0,
            tv_nsec: 100_000_000,
        };
        loop {
            let count = match poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&POLL_TIME)) {
                Ok(0) | Err(Errno::INTR) => None,
                _ => Some(self.0.read(buffer)?),
            };
            // After the read: Ctrl-C also ends the writer, and that end is not the content's.
            if interruption().is_some() {
                return Err(lrrc::Error::Cancelled.into());
            }
            if let Some(count) = count {
                return Ok(count);
            }
        }
    }
}

/// Starts this program again with few arenas for glibc's allocator, unless the user has chosen a number.
///
/// Each arena keeps the most that its threads ever held, and by default there are eight for each core.
/// A server whose large jobs fall to any of hundreds of threads would grow by that much. Call it before
/// any thread is started. If the system cannot do it, this process goes on as it is.
#[cfg(feature = "gateway")]
pub fn restart_with_few_arenas() {
    use std::os::unix::process::CommandExt;
    const VARIABLE: &str = "MALLOC_ARENA_MAX";
    if !cfg!(all(target_os = "linux", target_env = "gnu")) || std::env::var_os(VARIABLE).is_some() {
        return;
    }
    let mut arguments = std::env::args_os();
    let (Ok(program), Some(name)) = (std::env::current_exe(), arguments.next()) else {
        return;
    };
    // Under `ld.so PROGRAM`, the file that runs is the loader.
    if program.file_name() != std::path::Path::new(&name).file_name() {
        return;
    }
    let arenas = thread::available_parallelism()
        .map_or(1, usize::from)
        .min(4);
    let mut again = std::process::Command::new(program);
    let _ = again
        .arg0(name)
        .args(arguments)
        .env(VARIABLE, arenas.to_string())
        .exec();
}
