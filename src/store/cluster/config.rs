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

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Config {
    /// It makes releases that lack this format refuse the store, whichever nodes they reach.
    pub format: u32,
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
    #[serde(default)]
    format: u32,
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
        if let Some(format) = table.get("format").and_then(toml::Value::as_integer)
            && let Ok(format) = u32::try_from(format)
            && format > FORMAT
        {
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
            format: fields.format,
            store: store.map_err(|_| Unusable("`store` is not 32 hexadecimal digits".into()))?,
            layout: layout.map_err(|error| Unusable(format!("`layout`: {error}")))?,
            nodes: fields.nodes.iter().map(|n| n.trim().to_owned()).collect(),
        })
    }

    pub fn write(&self, directory: &Path, durable: bool) -> io::Result<()> {
        replace(directory, &self.to_text(), durable)
    }

    /// Makes the file say at least `format`. Its other lines stay as their writer had them.
    pub fn raise_format(directory: &Path, format: u32, durable: bool) -> io::Result<()> {
        Self::edit(directory, durable, |config| {
            config.format = config.format.max(format)
        })
    }

    /// Changes the file, and keeps its comments. One that cannot be used is left as it is.
    pub fn edit(directory: &Path, durable: bool, change: impl FnOnce(&mut Self)) -> io::Result<()> {
        let bytes = read_bytes(directory)?;
        let (Ok(old), Some(text)) = (Self::parse(&bytes), decode(&bytes)) else {
            return Ok(());
        };
        let mut new = old.clone();
        change(&mut new);
        if new == old {
            return Ok(());
        }
        let parses_as_new = |text: &String| Self::parse(text.as_bytes()).as_ref() == Ok(&new);
        let edited = new.written_over(&text).filter(parses_as_new);
        let text = edited.unwrap_or_else(|| new.to_text());
        replace(directory, &text, durable)
    }

    /// `text` with this configuration's format, layout and nodes, and with its comments kept.
    fn written_over(&self, text: &str) -> Option<String> {
        let mut document: toml_edit::DocumentMut = text.parse().ok()?;
        let mut set = |key: &str, mut value: toml_edit::Value| {
            if let Some(old) = document.get(key).and_then(|item| item.as_value()) {
                *value.decor_mut() = old.decor().clone();
            }
            document[key] = value.into();
        };
        if self.format > 0 {
            set("format", i64::from(self.format).into());
        }
        if let Some(layout) = self.layout {
            set("layout", layout.to_string().into());
        }
        let list = document.get_mut("nodes")?.as_array_mut()?;
        let location =
            |item: &toml_edit::Value| item.as_str().unwrap_or_default().trim().to_owned();
        list.retain(|item| self.nodes.contains(&location(item)));
        let listed = Vec::from_iter(list.iter().map(location));
        let has_line_each = list.to_string().trim().contains('\n');
        for node in self.nodes.iter().filter(|node| !listed.contains(node)) {
            let before = if has_line_each { "\n    " } else { " " };
            list.push_formatted(toml_edit::Value::from(node).decorated(before, ""));
        }
        Some(document.to_string())
    }

    pub fn to_text(&self) -> String {
        let mut text = format!(
            "# Where this store's nodes are. Edit `nodes` when one moves; the order is free.\n\
             # Relative paths start here. If this file is lost, `lrrc init` writes it again.\n\
             format = {}\n",
            self.format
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
