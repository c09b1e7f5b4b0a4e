//! The form of a node's text files: lines of a name and a value, and then a checksum.

use std::str::Lines;

use super::checksum::crc64;
use super::format::ParseError;

/// Ends `body` with a line that holds its checksum.
pub(super) fn seal(body: String) -> Vec<u8> {
    format!("{body}crc64 {:016x}\n", crc64(body.as_bytes())).into_bytes()
}

/// Lines of a name and a value, which the checksum in the last line has vouched for.
pub(super) struct SealedLines<'a>(Lines<'a>);

impl<'a> SealedLines<'a> {
    pub fn of(bytes: &'a [u8]) -> Result<Self, ParseError> {
        let text = str::from_utf8(bytes).unwrap_or_default();
        match text.rsplit_once("crc64 ") {
            Some((body, _)) if seal(body.to_owned()) == bytes => Ok(Self(body.lines())),
            _ => Err(ParseError::Damaged),
        }
    }

    pub fn text(&mut self, name: &str) -> Result<&'a str, ParseError> {
        match self.0.next().and_then(|line| line.split_once(' ')) {
            Some((found, value)) if found == name => Ok(value),
            _ => Err(ParseError::Damaged),
        }
    }

    pub fn value<T: std::str::FromStr>(&mut self, name: &str) -> Result<T, ParseError> {
        self.text(name)?.parse().map_err(|_| ParseError::Damaged)
    }
}
