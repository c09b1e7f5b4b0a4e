//! `lrrc.toml`: the list of a store's node locations.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use serde::Deserialize;

use crate::code::Layout;
use crate::shard::{FORMAT, StoreId};

pub(super) const FILE: &str = "lrrc.toml";
pub(super) const DRAFT: &str = "lrrc.toml.new";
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
        let path = directory.join(FILE);
        let read = || {
            if !fs::metadata(&path)?.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            let mut bytes = Vec::new();
            let mut file = File::open(&path)?.take(MAX_BYTES + 1);
            file.read_to_end(&mut bytes).map(|_| bytes)
        };
        match read() {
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

    /// Puts the file in place in one step.
    pub fn write(&self, directory: &Path, durable: bool) -> io::Result<()> {
        let mut file = File::create(directory.join(DRAFT))?;
        file.write_all(self.to_text().as_bytes())?;
        if durable {
            file.sync_all()?;
        }
        fs::rename(directory.join(DRAFT), directory.join(FILE))?;
        if durable {
            File::open(directory)?.sync_all()?;
        }
        Ok(())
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
