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

/// The kinds of frame that the far side sends.
pub(super) mod answer {
    /// The request has succeeded.
    pub const DONE: u8 = 0x80;
    /// Some names of a listing, with more frames to come.
    pub const PART: u8 = 0x81;
    pub const FAILED: u8 = 0x82;
    /// Requests are arriving or being worked on.
    pub const BUSY: u8 = 0x83;
    /// Nothing is. It keeps the network path in use, and is no sign of progress.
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
            fields
                .iter()
                .for_each(|field| bytes.extend_from_slice(field));
            kind
        };
        let word = u64::to_le_bytes;
        let kind = match *self {
            Self::Hello(hello) => {
                let millis = u32::try_from(hello.timeout.as_millis()).unwrap_or(u32::MAX);
                let (version, millis) = (hello.version.to_le_bytes(), millis.to_le_bytes());
                let path = hello.path.as_bytes();
                put(1, &[&version, &millis, path])
            }
            Self::List(prefix) => put(2, &[prefix.as_bytes()]),
            Self::Open(name) => put(3, &[name.as_bytes()]),
            Self::Read {
                file,
                offset,
                length,
            } => put(4, &[&word(file), &word(offset), &length.to_le_bytes()]),
            Self::Combine(file, ref packets) => put(5, &[&word(file), &packets.to_bytes()]),
            Self::Check(file, ref packets) => put(6, &[&word(file), &packets.to_bytes()]),
            Self::Lock => put(7, &[]),
            Self::Create(name, hint) => {
                let size = word(hint.size.unwrap_or(u64::MAX));
                put(8, &[&size, &[hint.durable.into()], name.as_bytes()])
            }
            Self::Edit(name) => put(9, &[name.as_bytes()]),
            Self::Write(offset, _) => put(10, &[&word(offset)]),
            Self::Finish(size) => put(11, &[&word(size)]),
            Self::Close => put(12, &[]),
            Self::Rename(from, to) => put(13, &[from.as_bytes(), b"/", to.as_bytes()]),
            Self::Remove(name) => put(14, &[name.as_bytes()]),
            Self::Sync { all } => put(15, &[&[all.into()]]),
            Self::OpenUncached(name) => put(16, &[name.as_bytes()]),
            Self::Storage => put(17, &[]),
            Self::TryOut => put(18, &[]),
            Self::Claim(name) => put(19, &[name.as_bytes()]),
            Self::Claims => put(20, &[]),
            Self::IsLocked => put(21, &[]),
            Self::SyncClaim(claim) => put(22, &[&word(claim)]),
            Self::ReadAhead(ref ranges) => {
                let ends = ranges.iter().flat_map(|range| [range.start, range.end]);
                put(23, &[&Vec::from_iter(ends.flat_map(word))])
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
        if let (1, Some(&version)) = (kind, body.first_chunk())
            && let version = u32::from_le_bytes(version)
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

    fn parse(kind: u8, f: &mut Fields<'a>) -> Option<Self> {
        Some(match kind {
            1 => Self::Hello(Hello {
                version: f.u32()?,
                timeout: Duration::from_millis(f.u32()?.into()),
                path: f.text(MAX_PATH)?,
            }),
            2 => Self::List(f.text(MAX_NAME)?),
            3 => Self::Open(f.text(MAX_NAME)?),
            4 => Self::Read {
                file: f.u64()?,
                offset: f.u64()?,
                length: f.u32().filter(|&length| length as usize <= MAX_DATA)?,
            },
            5 => Self::Combine(f.u64()?, PacketRequest::from_bytes(f.rest()).ok()?),
            6 => Self::Check(f.u64()?, PacketRequest::from_bytes(f.rest()).ok()?),
            7 => Self::Lock,
            8 => {
                let size = Some(f.u64()?).filter(|&size| size != u64::MAX);
                let durable = f.flag()?;
                Self::Create(f.text(MAX_NAME)?, WriteHint { size, durable })
            }
            9 => Self::Edit(f.text(MAX_NAME)?),
            10 => Self::Write(f.u64()?, f.rest()),
            11 => Self::Finish(f.u64()?),
            12 => Self::Close,
            13 => {
                let (from, to) = f.text(2 * MAX_NAME + 1)?.split_once('/')?;
                Self::Rename(from, to)
            }
            14 => Self::Remove(f.text(MAX_NAME)?),
            15 => Self::Sync { all: f.flag()? },
            16 => Self::OpenUncached(f.text(MAX_NAME)?),
            17 => Self::Storage,
            18 => Self::TryOut,
            19 => Self::Claim(f.text(MAX_NAME)?),
            20 => Self::Claims,
            21 => Self::IsLocked,
            22 => Self::SyncClaim(f.u64()?),
            23 => Self::ReadAhead(parse_ranges(f)?),
            _ => return None,
        })
    }
}

fn parse_ranges(fields: &mut Fields<'_>) -> Option<Vec<Range<u64>>> {
    let mut ranges: Vec<Range<u64>> = Vec::new();
    while !fields.0.is_empty() {
        let range = fields.u64()?..fields.u64()?;
        let follows = ranges.last().is_none_or(|last| last.end <= range.start);
        if range.is_empty() || !follows || ranges.len() == MAX_RANGES {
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
    let free_bytes = storage.free_bytes.unwrap_or(u64::MAX).to_le_bytes();
    let file_system = storage.file_system.as_deref().unwrap_or_default();
    let read_only = Vec::from_iter((version >= 3).then_some(u8::from(storage.read_only)));
    [
        &free_bytes[..],
        &read_only,
        clipped(file_system, MAX_REPORT - 9),
    ]
    .concat()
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
        self.bytes()
            .and_then(|[byte]| (byte <= 1).then_some(byte == 1))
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
