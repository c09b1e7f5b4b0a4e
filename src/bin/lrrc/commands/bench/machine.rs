//! What this machine is, and whether a benchmark fits in it.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

use crate::exit::{Exit, Failure, Result};
use crate::text::{self, quote};

/// The CPU's name where Linux gives one, and otherwise its architecture.
pub fn cpu() -> String {
    let name = value_in("/proc/cpuinfo", "model name");
    name.unwrap_or_else(|| std::env::consts::ARCH.into())
}

/// Refuses to measure `size` bytes if the memory that it takes, `needed`, is not free.
pub fn check_memory(size: u64, needed: u64) -> Result<()> {
    let limits = [
        free_memory(),
        memory_limit_of_group(),
        getrlimit(Resource::As).current,
    ];
    match limits.into_iter().flatten().min() {
        Some(free) if needed > free => Err(too_large(format!(
            "measuring {} takes {} of memory, and this process can have {}",
            text::bytes(size),
            text::bytes(needed),
            text::bytes(free)
        ))),
        _ => Ok(()),
    }
}

/// Refuses to measure `size` bytes if `directory` cannot take `needed` bytes, of which one file
/// has `largest`.
pub fn check_disk(directory: &Path, size: u64, needed: u64, largest: u64) -> Result<()> {
    // Some file systems do not know their size.
    let space = rustix::fs::statvfs(directory).ok();
    let space = space.filter(|space| space.f_blocks > 0);
    let free = space.map(|space| space.f_bavail.saturating_mul(space.f_frsize));
    if let Some(free) = free.filter(|&free| needed > free) {
        return Err(too_large(format!(
            "measuring {} takes {} in {}, which has {} free",
            text::bytes(size),
            text::bytes(needed),
            quote(directory),
            text::bytes(free)
        )));
    }
    match getrlimit(Resource::Fsize).current {
        Some(limit) if largest > limit => Err(too_large(format!(
            "measuring {} takes a file of {}, and `ulimit -f` allows {}",
            text::bytes(size),
            text::bytes(largest),
            text::bytes(limit)
        ))),
        _ => Ok(()),
    }
}

fn too_large(cause: String) -> Failure {
    Failure::new(Exit::Failed, "io", cause).advise("give a smaller --size")
}

fn free_memory() -> Option<u64> {
    let kib = value_in("/proc/meminfo", "MemAvailable")?;
    kib.strip_suffix(" kB")?
        .parse::<u64>()
        .ok()?
        .checked_mul(1024)
}

/// The tightest limit of this process's control group and those above it, as a container has.
fn memory_limit_of_group() -> Option<u64> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let own = groups.lines().find_map(|line| line.strip_prefix("0::/"))?;
    let limit = |group: &Path| {
        let file = Path::new("/sys/fs/cgroup").join(group).join("memory.max");
        fs::read_to_string(file).ok()?.trim().parse().ok()
    };
    Path::new(own).ancestors().filter_map(limit).min()
}

/// From a file of lines such as `key: value`.
fn value_in(file: &str, key: &str) -> Option<String> {
    let content = fs::read_to_string(file).ok()?;
    let mut pairs = content.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = pairs.find(|(name, _)| name.trim() == key)?;
    Some(value.trim().into())
}
