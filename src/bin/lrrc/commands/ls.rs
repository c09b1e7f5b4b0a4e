//! `lrrc ls`.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, Write};
use std::iter;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use lrrc::{ObjectInfo, ObjectKind};
use serde_json::{Value, json};

use super::lookup::snapshot_at;
use crate::args::Ls;
use crate::context::Context;
use crate::exit::{Exit, Result};
use crate::json;
use crate::text::{self, count, quote};

/// The column of sizes is made wide enough for this many lines at a time.
const LINES_ALIGNED: usize = 10_000;

pub fn run(args: &Ls, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let store = context.open(&args.store, args.prefix.as_deref())?;
    let snapshot = snapshot_at(&store, args.as_of)?;
    let prefix = args.prefix.as_deref().unwrap_or_default().as_bytes();
    let mut scan = if args.versions {
        snapshot.versions(prefix)
    } else {
        snapshot.scan(prefix)
    };
    let first = scan.next().transpose()?;
    let is_unmatched = first.is_none() && !prefix.is_empty();
    let mut failure = None;
    let rest = scan.map_while(|next| next.map_err(|error| failure = Some(error)).ok());
    let objects = first.into_iter().chain(rest);
    let shown: Box<dyn Iterator<Item = Line>> = match args.depth {
        Some(depth) => Box::new(to_depth(objects, prefix, depth.into())),
        None if args.versions => Box::new(
            objects
                .filter(|info| info.kind != ObjectKind::Directory)
                .map(Line::Object),
        ),
        None => Box::new(without_filled_directories(objects).map(Line::Object)),
    };
    if console.json {
        console.json_list(shown.map(|line| line.json(args)))?;
    } else {
        console.write(|out| write_lines(out, args, shown))?;
    }

    for status in snapshot.away() {
        console.warn(status);
    }
    if let Some(error) = failure {
        return Err(error.into());
    }
    if snapshot.is_complete() {
        if is_unmatched {
            console.say(format!(
                "no name begins with {}; `lrrc ls STORE --depth 1` shows how names begin",
                quote(OsStr::from_bytes(prefix))
            ));
        }
        return Ok(Exit::Done);
    }
    let store = quote(&args.store);
    console.error(format!(
        "the list may be incomplete: the nodes at hand may not know every name; \
         see `lrrc status {store}`"
    ));
    Ok(Exit::Lost)
}

/// Leaves out the directories that have something in them. The names are sorted, so whatever
/// is under a directory comes right after it.
fn without_filled_directories(
    objects: impl Iterator<Item = ObjectInfo>,
) -> impl Iterator<Item = ObjectInfo> {
    let mut objects = objects.peekable();
    iter::from_fn(move || {
        loop {
            let this = objects.next()?;
            let name = this.name.as_bytes();
            let is_filled = this.kind == ObjectKind::Directory
                && name.ends_with(b"/")
                && objects
                    .peek()
                    .is_some_and(|next| next.name.as_bytes().starts_with(name));
            if !is_filled {
                return Some(this);
            }
        }
    })
}

enum Line {
    Object(ObjectInfo),
    Folder(Folder),
}

/// The totals of all that is under a prefix.
struct Folder {
    name: Vec<u8>,
    size: u64,
    files: usize,
    /// The latest time of anything in it.
    modified: SystemTime,
}

/// Gives a folder in place of all that lies more than `depth` slashes after `prefix`.
fn to_depth(
    objects: impl Iterator<Item = ObjectInfo>,
    prefix: &[u8],
    depth: usize,
) -> impl Iterator<Item = Line> {
    let mut objects = without_filled_directories(objects).peekable();
    iter::from_fn(move || {
        let first = objects.next()?;
        let name = first.name.as_bytes();
        // `photos` and `photos/` both mean what is in that folder.
        let has_slash_next = !prefix.is_empty() && name.get(prefix.len()) == Some(&b'/');
        let start = prefix.len() + usize::from(has_slash_next);
        let mut slashes = (start..name.len()).filter(|&at| name[at] == b'/');
        let Some(slash) = slashes.nth(depth - 1) else {
            return Some(Line::Object(first));
        };
        let mut folder = Folder {
            name: name[..=slash].to_vec(),
            size: 0,
            files: 0,
            modified: first.modified,
        };
        let mut next = Some(first);
        while let Some(info) = next {
            folder.size = folder.size.saturating_add(info.size);
            folder.files += usize::from(info.kind != ObjectKind::Directory);
            folder.modified = folder.modified.max(info.modified);
            next = objects.next_if(|info| info.name.as_bytes().starts_with(&folder.name));
        }
        Some(Line::Folder(folder))
    })
}

impl Line {
    fn size(&self, args: &Ls) -> String {
        let (Self::Object(ObjectInfo { size, .. }) | Self::Folder(Folder { size, .. })) = self;
        if args.long {
            text::bytes(*size)
        } else {
            size.to_string()
        }
    }

    /// All that follows the size. `gap` stands between a version's times and its name.
    fn rest(&self, args: &Ls, gap: &str) -> String {
        let (Self::Object(ObjectInfo { modified, .. }) | Self::Folder(Folder { modified, .. })) =
            self;
        let date = if args.long {
            format!("{}  ", text::time(*modified))
        } else {
            String::new()
        };
        match self {
            Self::Object(info) if args.versions => {
                let since = info
                    .since
                    .map_or("before the history".into(), text::time_rounded_up);
                let until = info.until.map_or("now".into(), text::time_rounded_up);
                format!("{date}{since:<19} to {until:<19}{gap}{}", info.name)
            }
            Self::Object(info) => format!("{date}{}", info.name),
            Self::Folder(folder) => {
                let name = text::printable(&String::from_utf8_lossy(&folder.name));
                format!("{date}{name} ({})", count(folder.files, "file"))
            }
        }
    }

    fn json(&self, args: &Ls) -> Value {
        match self {
            Self::Object(info) if args.versions => json::merge(
                entry(info),
                json!({
                    "current": info.until.is_none(),
                    "since": info.since.map(json::exact_time),
                    "until": info.until.map(json::exact_time),
                }),
            ),
            Self::Object(info) => entry(info),
            Self::Folder(folder) => json::merge(
                json::named(&folder.name),
                json!({
                    "kind": "directory",
                    "size": folder.size,
                    "files": folder.files,
                    "modified": json::time(folder.modified),
                }),
            ),
        }
    }
}

fn write_lines(
    out: &mut dyn Write,
    args: &Ls,
    lines: impl Iterator<Item = Line>,
) -> io::Result<()> {
    // Three times leave no room for a name on a terminal's line. A program gets one line for each.
    let gap = if args.long && io::stdout().is_terminal() {
        "\n    "
    } else {
        "  "
    };
    let mut lines = lines
        .map(|line| (line.size(args), line.rest(args, gap)))
        .fuse();
    let mut width = 0;
    loop {
        let some = Vec::from_iter(lines.by_ref().take(LINES_ALIGNED));
        let Some(widest) = some.iter().map(|(size, _)| size.len()).max() else {
            return Ok(());
        };
        width = widest.max(width);
        for (size, rest) in some {
            writeln!(out, "{size:>width$}  {rest}")?;
        }
    }
}

fn entry(info: &ObjectInfo) -> Value {
    let about = json!({
        "size": info.size,
        "kind": match info.kind {
            ObjectKind::Directory => "directory",
            ObjectKind::Symlink => "symlink",
            _ => "file",
        },
        "mode": info.mode,
        "modified": json::time(info.modified),
        "checksum": format!("{:016x}", info.checksum),
    });
    json::merge(json::named(info.name.as_bytes()), about)
}
