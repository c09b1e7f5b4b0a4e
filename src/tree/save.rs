//! Writing one object to a file or a link.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::RangeBounds;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT};
use rustix::io::Errno;

use super::options::TreeOptions;
use super::salvage::{Bounds, Salvaged, WHOLE, bounds};
use super::sparse::Sparse;
use super::staged::{Hidden, Staged};
use super::stored::SMALL_OBJECT;
use crate::node::system;
use crate::shard::Timestamp;
use crate::{Error, Object, ObjectInfo, ObjectKind, Result};

/// No system takes a longer target for a symbolic link.
const MAX_LINK_BYTES: u64 = 4096;

impl Object {
    /// Writes the bytes in `range` to a new file at `path`, and returns how many. The file appears
    /// whole or not at all, and is synced if the store's writes are. Blocks of zeros become holes.
    ///
    /// With the range `..` the file gets the object's time and mode, less the setuid and setgid
    /// bits, and a symbolic link comes back as a link. A link at `path` is never followed.
    pub fn save(
        &self,
        range: impl RangeBounds<u64>,
        path: impl AsRef<Path>,
        options: &TreeOptions,
    ) -> Result<u64> {
        let saved = self.save_at(bounds(range), path.as_ref(), options.force, false)?;
        Ok(saved.bytes)
    }

    /// As [`save`](Self::save), except that bytes which cannot be recovered are written as zeros.
    /// The result says where they are.
    pub fn salvage(
        &self,
        range: impl RangeBounds<u64>,
        path: impl AsRef<Path>,
        options: &TreeOptions,
    ) -> Result<Salvaged> {
        self.save_at(bounds(range), path.as_ref(), options.force, true)
    }

    fn save_at(
        &self,
        range: Bounds,
        path: &Path,
        replace: bool,
        salvage: bool,
    ) -> Result<Salvaged> {
        let is_last = |name: &&OsStr| path.as_os_str().as_bytes().ends_with(name.as_bytes());
        let Some(name) = path.file_name().filter(is_last) else {
            let cause = "it names a directory; make that first, or name a file";
            return Err(unwritable(path)(io::Error::other(cause)));
        };
        let parent = path.parent().filter(|parent| *parent != Path::new(""));
        let directory = open_parent(parent.unwrap_or(".".as_ref())).map_err(unwritable(path))?;
        let target = Target {
            directory: directory.as_fd(),
            name,
            path: path.to_owned(),
            occupant: if replace {
                Occupant::Replaced
            } else {
                Occupant::Kept
            },
            salvage,
            sync: self.syncs(),
        };
        let saved = target.stage(self, range)?.publish()?;
        if self.syncs() {
            match system::sync_folder(&directory) {
                // A directory that we may not read cannot be synced.
                Err(cause) if Errno::from_io_error(&cause) == Some(Errno::BADF) => {}
                synced => synced.map_err(unwritable(path))?,
            }
        }
        Ok(saved)
    }
}

fn open_parent(path: &Path) -> io::Result<File> {
    let open = |flags| {
        fs::open(
            path,
            flags | OFlags::DIRECTORY | OFlags::CLOEXEC,
            Mode::empty(),
        )
    };
    let opened = match open(OFlags::RDONLY) {
        #[cfg(target_os = "linux")]
        Err(Errno::ACCESS) => open(OFlags::PATH),
        opened => opened,
    };
    Ok(opened?.into())
}

/// What becomes of a file or link that has the name already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occupant {
    Replaced,
    /// It stays and the write fails. With force it would be replaced.
    Kept,
    /// It stays and the write fails even with force, since nothing had exactly this name.
    AnotherSpelling,
}

/// One name in an open directory.
pub(super) struct Target<'a> {
    pub directory: BorrowedFd<'a>,
    pub name: &'a OsStr,
    /// For messages only.
    pub path: PathBuf,
    pub occupant: Occupant,
    /// Whether lost bytes are written as zeros.
    pub salvage: bool,
    /// Whether the file is synced on its own, even if it replaces none.
    pub sync: bool,
}

/// An object that is written out, and has yet to take its name.
pub(super) struct Ready<'a> {
    target: Target<'a>,
    content: Content<'a>,
    saved: Salvaged,
}

enum Content<'a> {
    File(Staged<'a>),
    Link(Hidden<'a>),
}

impl Ready<'_> {
    /// Whether publishing will sync it. Its data is then on the way to the disk already, so
    /// publishing it later means a shorter wait.
    pub fn needs_sync(&self) -> bool {
        self.target.sync && matches!(self.content, Content::File(_))
    }

    pub fn publish(self) -> Result<Salvaged> {
        let name = self.target.name;
        let replace = self.target.occupant == Occupant::Replaced;
        let published = match self.content {
            Content::File(mut staged) if self.target.sync => {
                system::sync_file(&staged.file).and_then(|()| staged.publish(name, replace))
            }
            Content::File(mut staged) => staged.publish(name, replace),
            Content::Link(link) => link.publish(name, replace),
        };
        published.map_err(|cause| self.target.refusal(cause))?;
        Ok(self.saved)
    }
}

impl<'a> Target<'a> {
    pub fn stage(mut self, object: &Object, range: Bounds) -> Result<Ready<'a>> {
        let replaces = self.is_taken().map_err(|cause| self.refusal(cause))?;
        // Or else a power loss could leave neither the old content nor the new.
        self.sync |= replaces && object.syncs();
        let (content, saved) = match object.info().kind {
            ObjectKind::Symlink if range == WHOLE => self.stage_link(object)?,
            _ => self.stage_file(object, range)?,
        };
        Ok(Ready {
            target: self,
            content,
            saved,
        })
    }

    fn stage_file(&self, object: &Object, range: Bounds) -> Result<(Content<'a>, Salvaged)> {
        let info = object.info();
        let failed = || unwritable(&self.path);
        // A part of a private file is private too.
        let mode = Mode::from_raw_mode((info.mode & 0o666 | 0o600) as _);
        let staged = Staged::create(self.directory, mode).map_err(failed())?;
        let saved = self.fill(&staged.file, object, range)?;
        if range == WHOLE {
            apply_metadata(&staged.file, info).map_err(failed())?;
        }
        if self.sync {
            system::flush_and_evict(&staged.file, 0, 0);
        }
        Ok((Content::File(staged), saved))
    }

    fn fill(&self, file: &File, object: &Object, range: Bounds) -> Result<Salvaged> {
        let part = object.clip(range)?;
        let failed = || unwritable(&self.path);
        let empty = || Sparse::new(file, part.end - part.start, object.syncs());
        let mut output = empty();
        let write = |offset, parts: &[&[u8]]| output.write_at(offset, parts).map_err(failed());
        let written = match object.info().size {
            ..=SMALL_OBJECT => object.read_range(range).and_then(|content| {
                write(0, &[&content])?;
                Ok(content.len() as u64)
            }),
            _ => object.for_each_piece(range, write),
        };
        let saved = match written {
            Err(Error::Unrecoverable { .. }) if self.salvage => {
                file.set_len(0).map_err(failed())?;
                output = empty();
                object.salvage_pieces(range, |offset, piece| {
                    output.write_at(offset, &[piece]).map_err(failed())
                })?
            }
            written => Salvaged::whole(object, written?),
        };
        output.finish().map_err(failed())?;
        Ok(saved)
    }

    fn stage_link(&self, object: &Object) -> Result<(Content<'a>, Salvaged)> {
        let info = object.info();
        let failed = || unwritable(&self.path);
        if info.size > MAX_LINK_BYTES {
            return Err(failed()(Errno::NAMETOOLONG.into()));
        }
        let link = Hidden::symlink(self.directory, &object.read_range(..)?).map_err(failed())?;
        let times = timestamps(info.modified);
        let flags = AtFlags::SYMLINK_NOFOLLOW;
        if_supported(fs::utimensat(self.directory, link.name(), &times, flags)).map_err(failed())?;
        Ok((Content::Link(link), Salvaged::whole(object, info.size)))
    }

    fn refusal(&self, cause: io::Error) -> Error {
        let is_spelled_twice =
            cause.kind() == ErrorKind::AlreadyExists && self.occupant == Occupant::AnotherSpelling;
        let cause = if is_spelled_twice {
            spelled_twice()
        } else {
            cause
        };
        unwritable(&self.path)(cause)
    }

    /// Whether there is something to replace. This refuses before the work is done, and publishing
    /// checks again, without a race.
    fn is_taken(&self) -> io::Result<bool> {
        let found = match fs::statat(self.directory, self.name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => return Ok(false),
            found => FileType::from_raw_mode(found?.st_mode),
        };
        let what = match found {
            FileType::RegularFile | FileType::Symlink if self.occupant == Occupant::Replaced => {
                return Ok(true);
            }
            FileType::RegularFile | FileType::Symlink => return Err(exists("it exists")),
            FileType::Directory => "a directory",
            _ => "a pipe, socket or device",
        };
        Err(in_the_way(what))
    }
}

/// The error for something that is never replaced.
pub(super) fn in_the_way(what: &str) -> io::Error {
    io::Error::other(format!(
        "{what} is in the way; decode this object to another path"
    ))
}

/// The error for a name that leads to what another name has.
pub(super) fn spelled_twice() -> io::Error {
    io::Error::other(
        "the path is taken under another spelling, as where case is ignored; \
         decode this alone, to another path",
    )
}

/// The error for something that only [`TreeOptions::force`] would replace.
pub(super) fn exists(what: &str) -> io::Error {
    io::Error::new(ErrorKind::AlreadyExists, what)
}

pub(super) fn unwritable(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::io(format_args!("write {}", path.display()))(cause)
}

/// Owners are not stored, so a setuid or setgid program would run as whoever restored it.
pub(super) fn apply_metadata(file: &File, info: &ObjectInfo) -> io::Result<()> {
    let kept = match info.kind {
        ObjectKind::Directory => 0o3777,
        _ => 0o1777,
    };
    let mode = Mode::from_raw_mode((info.mode & kept) as _);
    if_supported(fs::fchmod(file, mode))?;
    if_supported(fs::futimens(file, &timestamps(info.modified)))
}

/// FAT and some network file systems keep no modes, which is no reason to withhold the content.
fn if_supported(outcome: rustix::io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(Errno::PERM | Errno::NOTSUP | Errno::NOSYS) => Ok(()),
        outcome => Ok(outcome?),
    }
}

fn timestamps(modified: SystemTime) -> Timestamps {
    let Timestamp { seconds, nanos } = modified.into();
    Timestamps {
        last_access: Timespec {
            tv_sec: 0,
            tv_nsec: UTIME_OMIT,
        },
        last_modification: Timespec {
            tv_sec: seconds as _,
            tv_nsec: nanos as _,
        },
    }
}
