//! What frames mean: requests, answers and errors.

use std::io::{self, ErrorKind};
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use rustix::io::Errno;

use super::frame::{HEADER, Header, MAX_DATA, malformed};
use crate::node::{PacketRequest, Storage, WriteHint, check_claim_name};

/// The far side's first line is this, then each version that it speaks.
pub(super) const GREETING: &str = "lrrc-serve-protocol ";
/// Version 2 adds the requests from `OpenUncached` on, and packet requests for wider shards.
/// Version 3 adds those from `Claim` on.
pub(super) const VERSIONS: RangeInclusive<u32> = 1..=3;
/// The longest body that answers `Storage` or `TryOut`.
pub(super) const MAX_REPORT: usize = 8 << 10;
/// The longest body that answers `Claims`.
pub(super) const MAX_CLAIMS: usize = 1 << 20;
/// The most ranges in one `ReadAhead`.
pub(super) const MAX_RANGES: usize = 1024;
pub(super) const MAX_PATH: usize = 4096;
/// The longest name or prefix of a file.
pub(super) const MAX_NAME: usize = 100;
/// The longest body that tells of an error.
pub(super) const MAX_ERROR: usize = 1024;
/// The start of a file that comes with the answer to `Open`. It nearly always holds the metadata.
pub(super) const HEAD: usize = 4096;

/// The kinds of frame that the client sends.
mod request {
    pub const HELLO: u8 = 1;
    pub const LIST: u8 = 2;
    pub const OPEN: u8 = 3;
    pub const READ: u8 = 4;
    pub const COMBINE: u8 = 5;
    pub const CHECK: u8 = 6;
    pub const LOCK: u8 = 7;
    pub const CREATE: u8 = 8;
    pub const EDIT: u8 = 9;
    pub const WRITE: u8 = 10;
    pub const FINISH: u8 = 11;
    pub const CLOSE: u8 = 12;
    pub const RENAME: u8 = 13;
    pub const REMOVE: u8 = 14;
    pub const SYNC: u8 = 15;
    pub const OPEN_UNCACHED: u8 = 16;
    pub const STORAGE: u8 = 17;
    pub const TRY_OUT: u8 = 18;
    pub const CLAIM: u8 = 19;
    pub const CLAIMS: u8 = 20;
    pub const IS_LOCKED: u8 = 21;
    pub const SYNC_CLAIM: u8 = 22;
    pub const READ_AHEAD: u8 = 23;
}

/// The kinds of frame that the far side sends.
pub(super) mod answer {
    /// The request has succeeded.
    pub const DONE: u8 = 0x80;
    /// Some names of a listing, with more frames to come.
    pub const PART: u8 = 0x81;
    pub const FAILED: u8 = 0x82;
    /// Requests are arriving or being worked on.
    pub const BUSY: u8 = 0x83;
    /// The far side has no work. This keeps the network path in use, and is no sign of progress.
    pub const IDLE: u8 = 0x84;
    /// The connection as a whole has failed.
    pub const FATAL: u8 = 0x85;
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Hello<'a> {
    pub version: u32,
    pub timeout: Duration,
    pub path: &'a str,
}

/// An open file, a writer, a lock or a claim is known by the id of the request that made it.
/// `Write`, `Finish`, `ReadAhead` and `Close` are sent under that same id.
#[derive(Clone, Debug)]
pub(super) enum Request<'a> {
    Hello(Hello<'a>),
    List(&'a str),
    Open(&'a str),
    Read { file: u64, offset: u64, length: u32 },
    Combine(u64, PacketRequest),
    Check(u64, PacketRequest),
    Lock,
    Create(&'a str, WriteHint),
    Edit(&'a str),
    Write(u64, &'a [u8]),
    Finish(u64),
    Close,
    Rename(&'a str, &'a str),
    Remove(&'a str),
    Sync { all: bool },
    OpenUncached(&'a str),
    Storage,
    TryOut,
    Claim(&'a str),
    Claims,
    IsLocked,
    SyncClaim(u64),
    ReadAhead(Vec<Range<u64>>),
}

impl<'a> Request<'a> {
    /// The frame in two parts, so that the data of a `Write` need not be copied.
    pub fn encode(&self, id: u64) -> (Vec<u8>, &'a [u8]) {
        let mut bytes = vec![0; HEADER];
        let mut put = |kind: u8, fields: &[&[u8]]| {
            for field in fields {
                bytes.extend_from_slice(field);
            }
            kind
        };
        let word = u64::to_le_bytes;
        let kind = match *self {
            Self::Hello(hello) => {
                let millis = u32::try_from(hello.timeout.as_millis()).unwrap_or(u32::MAX);
                let version = hello.version.to_le_bytes();
                let millis = millis.to_le_bytes();
                let path = hello.path.as_bytes();
                put(request::HELLO, &[&version, &millis, path])
            }
            Self::List(prefix) => put(request::LIST, &[prefix.as_bytes()]),
            Self::Open(name) => put(request::OPEN, &[name.as_bytes()]),
            Self::Read {
                file,
                offset,
                length,
            } => put(
                request::READ,
                &[&word(file), &word(offset), &length.to_le_bytes()],
            ),
            Self::Combine(file, ref packets) => {
                put(request::COMBINE, &[&word(file), &packets.to_bytes()])
            }
            Self::Check(file, ref packets) => {
                put(request::CHECK, &[&word(file), &packets.to_bytes()])
            }
            Self::Lock => put(request::LOCK, &[]),
            Self::Create(name, hint) => {
                let size = word(hint.size.unwrap_or(u64::MAX));
                put(
                    request::CREATE,
                    &[&size, &[hint.durable.into()], name.as_bytes()],
                )
            }
            Self::Edit(name) => put(request::EDIT, &[name.as_bytes()]),
            Self::Write(offset, _) => put(request::WRITE, &[&word(offset)]),
            Self::Finish(size) => put(request::FINISH, &[&word(size)]),
            Self::Close => put(request::CLOSE, &[]),
            Self::Rename(from, to) => put(request::RENAME, &[from.as_bytes(), b"/", to.as_bytes()]),
            Self::Remove(name) => put(request::REMOVE, &[name.as_bytes()]),
            Self::Sync { all } => put(request::SYNC, &[&[all.into()]]),
            Self::OpenUncached(name) => put(request::OPEN_UNCACHED, &[name.as_bytes()]),
            Self::Storage => put(request::STORAGE, &[]),
            Self::TryOut => put(request::TRY_OUT, &[]),
            Self::Claim(name) => put(request::CLAIM, &[name.as_bytes()]),
            Self::Claims => put(request::CLAIMS, &[]),
            Self::IsLocked => put(request::IS_LOCKED, &[]),
            Self::SyncClaim(claim) => put(request::SYNC_CLAIM, &[&word(claim)]),
            Self::ReadAhead(ref ranges) => {
                let ends = ranges.iter().flat_map(|range| [range.start, range.end]);
                put(request::READ_AHEAD, &[&Vec::from_iter(ends.flat_map(word))])
            }
        };
        let data = match *self {
            Self::Write(_, data) => data,
            _ => &[],
        };
        let header = Header::encode(kind, id, &[&bytes[HEADER..], data]);
        bytes[..HEADER].copy_from_slice(&header);
        (bytes, data)
    }

    pub fn decode(kind: u8, body: &'a [u8]) -> io::Result<Self> {
        if kind == request::HELLO
            && let Some(version) = Fields(body).u32()
            && !VERSIONS.contains(&version)
        {
            return Err(malformed(format!(
                "the client speaks protocol {version} and this lrrc at most {}; \
                 upgrade lrrc on this host",
                VERSIONS.end()
            )));
        }
        let mut fields = Fields(body);
        let request = Self::parse(kind, &mut fields).filter(|_| fields.0.is_empty());
        request.ok_or_else(|| {
            let size = body.len();
            malformed(format!("{size} bytes of kind {kind} are not a request"))
        })
    }

    fn parse(kind: u8, fields: &mut Fields<'a>) -> Option<Self> {
        Some(match kind {
            request::HELLO => Self::Hello(Hello {
                version: fields.u32()?,
                timeout: Duration::from_millis(fields.u32()?.into()),
                path: fields.text(MAX_PATH)?,
            }),
            request::LIST => Self::List(fields.text(MAX_NAME)?),
            request::OPEN => Self::Open(fields.text(MAX_NAME)?),
            request::READ => Self::Read {
                file: fields.u64()?,
                offset: fields.u64()?,
                length: fields.u32().filter(|&length| length as usize <= MAX_DATA)?,
            },
            request::COMBINE => Self::Combine(
                fields.u64()?,
                PacketRequest::from_bytes(fields.rest()).ok()?,
            ),
            request::CHECK => Self::Check(
                fields.u64()?,
                PacketRequest::from_bytes(fields.rest()).ok()?,
            ),
            request::LOCK => Self::Lock,
            request::CREATE => {
                let size = Some(fields.u64()?).filter(|&size| size != u64::MAX);
                let durable = fields.flag()?;
                Self::Create(fields.text(MAX_NAME)?, WriteHint { size, durable })
            }
            request::EDIT => Self::Edit(fields.text(MAX_NAME)?),
            request::WRITE => Self::Write(fields.u64()?, fields.rest()),
            request::FINISH => Self::Finish(fields.u64()?),
            request::CLOSE => Self::Close,
            request::RENAME => {
                let (from, to) = fields.text(2 * MAX_NAME + 1)?.split_once('/')?;
                Self::Rename(from, to)
            }
            request::REMOVE => Self::Remove(fields.text(MAX_NAME)?),
            request::SYNC => Self::Sync {
                all: fields.flag()?,
            },
            request::OPEN_UNCACHED => Self::OpenUncached(fields.text(MAX_NAME)?),
            request::STORAGE => Self::Storage,
            request::TRY_OUT => Self::TryOut,
            request::CLAIM => Self::Claim(fields.text(MAX_NAME)?),
            request::CLAIMS => Self::Claims,
            request::IS_LOCKED => Self::IsLocked,
            request::SYNC_CLAIM => Self::SyncClaim(fields.u64()?),
            request::READ_AHEAD => Self::ReadAhead(parse_ranges(fields)?),
            _ => return None,
        })
    }
}

fn parse_ranges(fields: &mut Fields<'_>) -> Option<Vec<Range<u64>>> {
    let mut ranges: Vec<Range<u64>> = Vec::new();
    while !fields.0.is_empty() {
        let range = fields.u64()?..fields.u64()?;
        let goes_back = ranges.last().is_some_and(|last| range.start < last.end);
        if range.is_empty() || goes_back || ranges.len() == MAX_RANGES {
            return None;
        }
        ranges.push(range);
    }
    Some(ranges)
}

/// The first line of a server.
pub(super) fn greeting() -> String {
    let versions = Vec::from_iter(VERSIONS.map(|version| version.to_string()));
    format!("{GREETING}{}\n", versions.join(" "))
}

/// Whether a server of version 1 takes this request. It would hang up on one that it does not.
pub(super) fn fits_version_1(packets: &PacketRequest) -> bool {
    const MOST_COLUMNS: usize = 16;
    const MOST_METADATA: u64 = 16 << 10;
    let bytes = packets.to_bytes();
    let mut fields = Fields(&bytes);
    let metadata = fields.bytes::<64>().and_then(|_earlier| fields.u64());
    metadata.is_some_and(|size| size <= MOST_METADATA) && fields.rest().len() <= MOST_COLUMNS
}

/// The answer to `Storage`. The client knows the host.
pub(super) fn encode_storage(storage: &Storage, version: u32) -> Vec<u8> {
    let free_bytes = storage.free_bytes.unwrap_or(u64::MAX);
    let mut body = free_bytes.to_le_bytes().to_vec();
    if version >= 3 {
        body.push(storage.read_only.into());
    }
    let file_system = storage.file_system.as_deref().unwrap_or_default();
    body.extend_from_slice(clipped(file_system, MAX_REPORT - 9));
    body
}

pub(super) fn decode_storage(body: &[u8], version: u32) -> Option<Storage> {
    let mut fields = Fields(body);
    Some(Storage {
        host: None,
        free_bytes: Some(fields.u64()?).filter(|&bytes| bytes != u64::MAX),
        read_only: version >= 3 && fields.bytes()? == [1],
        file_system: Some(printable(fields.rest())).filter(|name| !name.is_empty()),
    })
}

/// The answer to `TryOut`.
pub(super) fn encode_warnings(warnings: &[String]) -> Vec<u8> {
    let lines = Vec::from_iter(warnings.iter().map(|line| printable(line.as_bytes())));
    clipped(&lines.join("\n"), MAX_REPORT).to_vec()
}

pub(super) fn decode_warnings(body: &[u8]) -> Vec<String> {
    let lines = body.split(|&byte| byte == b'\n').map(printable);
    lines.filter(|line| !line.is_empty()).collect()
}

/// The answer to `Claims`.
pub(super) fn encode_claims(names: &[String]) -> io::Result<Vec<u8>> {
    let body = String::from_iter(names.iter().flat_map(|name| [name, "\n"]));
    if body.len() > MAX_CLAIMS {
        let message = format!("the node has {} claims, too many to list", names.len());
        return Err(io::Error::other(message));
    }
    Ok(body.into_bytes())
}

pub(super) fn decode_claims(body: &[u8]) -> Option<Vec<String>> {
    let names = str::from_utf8(body).ok()?.split_terminator('\n');
    let checked = |name: &str| check_claim_name(name).ok().map(|()| name.to_owned());
    names.map(checked).collect()
}

/// The answer to `IsLocked`.
pub(super) fn decode_flag(body: &[u8]) -> Option<bool> {
    let mut fields = Fields(body);
    fields.flag().filter(|_| fields.0.is_empty())
}

fn clipped(text: &str, most: usize) -> &[u8] {
    &text.as_bytes()[..text.floor_char_boundary(most)]
}

/// The unread part of a body.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    fn flag(&mut self) -> Option<bool> {
        match self.bytes()? {
            [0] => Some(false),
            [1] => Some(true),
            _ => None,
        }
    }

    fn u32(&mut self) -> Option<u32> {
        self.bytes().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.bytes().map(u64::from_le_bytes)
    }

    fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    fn text(&mut self, most: usize) -> Option<&'a str> {
        let text = str::from_utf8(self.rest()).ok();
        text.filter(|text| text.len() <= most)
    }
}

/// The kinds of error that cross a link, by their codes. Any other becomes the first.
const ERROR_KINDS: [ErrorKind; 10] = [
    ErrorKind::Other,
    ErrorKind::NotFound,
    ErrorKind::WouldBlock,
    ErrorKind::PermissionDenied,
    ErrorKind::StorageFull,
    ErrorKind::QuotaExceeded,
    ErrorKind::ReadOnlyFilesystem,
    ErrorKind::InvalidInput,
    ErrorKind::UnexpectedEof,
    ErrorKind::TimedOut,
];

/// The code for too many open files, which has no kind.
const OUT_OF_FILES: u8 = ERROR_KINDS.len() as u8;
const UNSUPPORTED: u8 = OUT_OF_FILES + 1;

pub(super) fn encode_error(error: &io::Error) -> Vec<u8> {
    let position = ERROR_KINDS.iter().position(|&kind| kind == error.kind());
    let code = match Errno::from_io_error(error) {
        Some(Errno::MFILE | Errno::NFILE) => OUT_OF_FILES,
        _ if error.kind() == ErrorKind::Unsupported => UNSUPPORTED,
        _ => position.unwrap_or(0) as u8,
    };
    [&[code], clipped(&error.to_string(), MAX_ERROR - 1)].concat()
}

pub(super) fn decode_error(body: &[u8]) -> io::Error {
    let (&code, text) = body.split_first().unwrap_or((&0, &[]));
    if code == OUT_OF_FILES {
        return Errno::MFILE.into();
    }
    if code == UNSUPPORTED {
        return io::Error::new(ErrorKind::Unsupported, printable(text));
    }
    let kind = ERROR_KINDS.get(usize::from(code));
    io::Error::new(*kind.unwrap_or(&ErrorKind::Other), printable(text))
}

/// Another machine's words as one line that cannot drive a terminal.
pub(super) fn printable(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes);
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let line = Vec::from_iter(lines).join(" | ");
    line.replace(char::is_control, "?")
}
