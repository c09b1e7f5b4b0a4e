//! "The catalog": the fields that its files are made of.

use super::arithmetic::int;

/// A counter and an id.
pub type Version = (u64, u64);

/// A key and a value.
pub type Record<'a> = (&'a [u8], &'a [u8]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Extent {
    pub key: u128,
    pub version: Version,
}

impl Extent {
    /// "Its `KEY` is the 16 digits of its id and 16 zeros."
    fn of_format_2(version: Version) -> Self {
        let key = u128::from(version.1) << 64;
        Self { key, version }
    }

    pub fn is_format_1(self) -> bool {
        self != Self::of_format_2(self.version)
    }
}

/// The bytes that are yet to be read.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, size: usize) -> Option<&'a [u8]> {
        self.0.split_off(..size)
    }

    pub fn expect(&mut self, bytes: &[u8]) -> Option<()> {
        (self.take(bytes.len())? == bytes).then_some(())
    }

    pub fn end(self) -> Option<()> {
        self.0.is_empty().then_some(())
    }

    pub fn number(&mut self) -> Option<u64> {
        let size = self.0.iter().position(|&byte| byte < 0x80)? + 1;
        let digits = self.take(size)?.iter();
        Some(digits.rfold(0, |x, &byte| (x << 7) | u64::from(byte & 0x7F)))
    }

    pub fn size(&mut self) -> Option<usize> {
        self.number()?.try_into().ok()
    }

    pub fn word(&mut self) -> Option<u64> {
        self.take(8).map(int)
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let size = self.size()?;
        self.take(size)
    }

    pub fn text(&mut self) -> Option<String> {
        String::from_utf8(self.bytes()?.to_vec()).ok()
    }

    pub fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.number()?).map(|_| item(self)).collect()
    }

    pub fn time(&mut self) -> Option<(i64, u32)> {
        let folded = self.number()?;
        let half = (folded / 2) as i64;
        let seconds = if folded % 2 == 0 { half } else { -half - 1 };
        Some((seconds, self.number()?.try_into().ok()?))
    }

    pub fn version(&mut self) -> Option<Version> {
        Some((self.number()?, self.word()?))
    }

    pub fn extent(&mut self) -> Option<Extent> {
        let version = self.version()?;
        let key = match self.bytes()? {
            [] => return Some(Extent::of_format_2(version)),
            key => u128::from_be_bytes(key.try_into().ok()?),
        };
        Some(Extent { key, version })
    }

    /// Records up to the end.
    pub fn records(mut self) -> Option<Vec<Record<'a>>> {
        let mut records = Vec::new();
        while !self.0.is_empty() {
            records.push((self.bytes()?, self.bytes()?));
        }
        Some(records)
    }
}
