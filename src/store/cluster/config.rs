//! `lrrc.toml`: the list of a store's node locations.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use serde::Deserialize;

use crate::code::Layout;
use crate::node::{give_to_owner_of, system};
use crate::shard::{FORMAT, StoreId};

pub(in crate::store) const FILE: &str = "lrrc.toml";
pub(in crate::store) const DRAFT: &str = "lrrc.toml.new";
const MAX_BYTES: u64 = 1 << 20;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Config {
    /// These two let a store be opened, and its nodes be judged, whatever is left of it.
    pub store: Option<StoreId>,
    pub layout: Option<Layout>,
    pub nodes: Vec<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum ConfigError {
    Absent,
    Unusable(String),
    Newer(u32),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    #[serde(default, rename = "format")]
    _format: u32,
    store: Option<String>,
    layout: Option<String>,
    nodes: Vec<String>,
}

impl Config {
    pub fn read(directory: &Path) -> Result<Self, ConfigError> {
        match read_bytes(directory) {
            Ok(bytes) => Self::parse(&bytes),
            Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                Err(ConfigError::Absent)
            }
            Err(error) => Err(ConfigError::Unusable(error.to_string())),
        }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, ConfigError> {
        use ConfigError::Unusable;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(Unusable(format!("it is larger than {MAX_BYTES} bytes")));
        }
        let text = decode(bytes).ok_or_else(|| {
            Unusable("it is neither UTF-8 nor UTF-16 text; save it as UTF-8".into())
        })?;
        let located = |error: toml::de::Error| {
            let before = error.span().and_then(|span| text.get(..span.start));
            let line = 1 + before.map_or(0, |before| before.matches('\n').count());
            Unusable(format!("line {line}: {}", error.message().escape_debug()))
        };
        // The version comes first, since a later format may have keys that this one lacks.
        let table: toml::Table = toml::from_str(&text).map_err(located)?;
        let format = table.get("format").and_then(toml::Value::as_integer);
        if let Some(Ok(format)) = format.filter(|&f| f > FORMAT.into()).map(u32::try_from) {
            return Err(ConfigError::Newer(format));
        }
        let fields: Fields = toml::from_str(&text).map_err(located)?;
        if !(1..=256).contains(&fields.nodes.len()) {
            let count = fields.nodes.len();
            return Err(Unusable(format!(
                "`nodes` takes 1 to 256 locations, not {count}"
            )));
        }
        let store = fields.store.map(|id| id.trim().parse()).transpose();
        let layout = fields.layout.map(|layout| layout.parse()).transpose();
        Ok(Self {
            store: store.map_err(|_| Unusable("`store` is not 32 hexadecimal digits".into()))?,
            layout: layout.map_err(|error| Unusable(format!("`layout`: {error}")))?,
            nodes: fields.nodes.iter().map(|n| n.trim().to_owned()).collect(),
        })
    }

    pub fn write(&self, directory: &Path, durable: bool) -> io::Result<()> {
        replace(directory, &self.to_text(), durable)
    }

    /// Makes the file say the present format, so that earlier releases refuse the store whichever
    /// nodes they reach. Its other lines stay as their writer had them.
    pub fn raise_format(directory: &Path, durable: bool) -> io::Result<()> {
        let bytes = read_bytes(directory)?;
        let (Ok(config), Some(text)) = (Self::parse(&bytes), decode(&bytes)) else {
            return Ok(());
        };
        let states_format = |line: &&str| line.split('=').next().map(str::trim) == Some("format");
        let format = format!("format = {FORMAT}");
        let raised = match text.lines().find(states_format) {
            Some(line) => text.replacen(line, &format, 1),
            None => format!("{format}\n{text}"),
        };
        match Self::parse(raised.as_bytes()).as_ref() == Ok(&config) {
            true => replace(directory, &raised, durable),
            false => config.write(directory, durable),
        }
    }

    pub fn to_text(&self) -> String {
        let mut text = format!(
            "# Where this store's nodes are. Edit `nodes` when one moves; the order is free.\n\
             # Relative paths start here. If this file is lost, `lrrc init` writes it again.\n\
             format = {FORMAT}\n"
        );
        text.extend(self.store.map(|store| format!("store = \"{store}\"\n")));
        text.extend(self.layout.map(|layout| format!("layout = \"{layout}\"\n")));
        let line = |node: &String| format!("    {},\n", toml::Value::from(node.as_str()));
        let nodes: String = self.nodes.iter().map(line).collect();
        format!("{text}nodes = [\n{nodes}]\n")
    }
}

fn read_bytes(directory: &Path) -> io::Result<Vec<u8>> {
    let path = directory.join(FILE);
    if !fs::metadata(&path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    let mut file = File::open(&path)?.take(MAX_BYTES + 1);
    file.read_to_end(&mut bytes).map(|_| bytes)
}

/// Puts the file in place in one step.
fn replace(directory: &Path, text: &str, durable: bool) -> io::Result<()> {
    let mut file = File::create(directory.join(DRAFT))?;
    give_to_owner_of(directory, &file);
    if let Ok(old) = fs::metadata(directory.join(FILE)) {
        // A file system without modes refuses this, and has nothing to keep.
        let _ = file.set_permissions(old.permissions());
    }
    file.write_all(text.as_bytes())?;
    if durable {
        system::sync_file(&file)?;
    }
    fs::rename(directory.join(DRAFT), directory.join(FILE))?;
    if durable {
        system::sync_folder(&File::open(directory)?)?;
    }
    Ok(())
}

/// The text in `bytes` as editors save it: UTF-8 or UTF-16, any byte-order mark, any line ends.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, []) = bytes.as_chunks() else {
            return None;
        };
        let units = char::decode_utf16(units.iter().copied().map(unit));
        units.collect::<Result<String, _>>().ok()
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).ok()?,
    };
    let text = text.trim_start_matches('\u{feff}');
    Some(text.replace("\r\n", "\n").replace('\r', "\n"))
}
