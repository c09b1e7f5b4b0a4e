//! Figures, names and tables as people read them.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, Write};
use std::ops::Range;
use std::time::{Duration, SystemTime};

use lrrc::NodeId;

use crate::units;

/// Reports are laid out for a terminal this wide.
pub const WIDTH: usize = 80;

pub fn bytes(count: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match count.max(1).ilog2() as usize / 10 {
        0 => format!("{count} B"),
        power => format!(
            "{:.1} {}",
            count as f64 / (1u64 << (10 * power)) as f64,
            UNITS[power]
        ),
    }
}

/// For a narrow column: `512B`, `1.5K`, `80G`.
pub fn short_bytes(count: u64) -> String {
    let power = count.max(1).ilog2() as usize / 10;
    let figure = count as f64 / (1u64 << (10 * power)) as f64;
    let decimals = usize::from(power > 0 && figure < 9.95);
    format!("{figure:.decimals$}{}", &"BKMGTPE"[power..=power])
}

/// `5m ago`, `30h ago`, `12d ago`.
pub fn ago(time: SystemTime) -> String {
    if is_ahead(time) {
        return "in the future".into();
    }
    match time.elapsed().unwrap_or_default().as_secs() / 60 {
        0 => "just now".into(),
        minutes @ ..120 => format!("{minutes}m ago"),
        minutes @ ..2880 => format!("{}h ago", minutes / 60),
        minutes => format!("{}d ago", minutes / 1440),
    }
}

/// Whether it lies further ahead than two sound clocks differ.
pub fn is_ahead(time: SystemTime) -> bool {
    time > SystemTime::now() + Duration::from_secs(300)
}

/// In local time: `2026-12-24 18:30:00`.
pub fn time(time: SystemTime) -> String {
    let Ok(time) = jiff::Timestamp::try_from(time) else {
        return "-".into();
    };
    time.to_zoned(jiff::tz::TimeZone::system())
        .strftime("%F %T")
        .to_string()
}

/// Rounds up to a whole second, so that giving the result to `--as-of` finds what began at `moment`.
pub fn time_rounded_up(moment: SystemTime) -> String {
    time(moment + Duration::from_nanos(999_999_999))
}

/// `30 days`, `90 minutes`.
pub fn duration(duration: Duration) -> String {
    let seconds = duration.as_secs() as usize;
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let whole = units
        .into_iter()
        .find(|(unit, _)| seconds.is_multiple_of(*unit));
    let (unit, noun) = whole.unwrap_or((1, "second"));
    count(seconds / unit, noun)
}

/// `40s left`, `5m left`, `30h left`, if the rest of `total` goes as fast as `done` did in `time`.
pub fn time_left(done: u64, total: u64, time: Duration) -> Option<String> {
    let rest = time.as_millis() * u128::from(total.checked_sub(done)?);
    Some(seconds_left(rest.checked_div(done.into())?.div_ceil(1000)))
}

pub fn seconds_left(seconds: u128) -> String {
    match seconds {
        seconds @ ..120 => format!("{seconds}s left"),
        seconds @ ..7200 => format!("{}m left", seconds / 60),
        seconds => format!("{}h left", seconds / 3600),
    }
}

/// `a write may miss 1 node`.
pub fn max_away(nodes: usize) -> String {
    match nodes {
        0 => "a write needs every node".into(),
        nodes => format!("a write may miss {}", count(nodes, "node")),
    }
}

pub fn gbps(bytes: u64, time: Duration) -> f64 {
    bytes as f64 / time.as_nanos().max(1) as f64
}

pub fn rate(bytes: u64, time: Duration) -> String {
    units::speed(1e9 * gbps(bytes, time))
}

/// `1 file`, `2 files`, `12,345 directories`.
pub fn count(number: usize, noun: &str) -> String {
    if number == 1 {
        return format!("1 {noun}");
    }
    let mut digits = number.to_string();
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    match noun.strip_suffix('y').filter(|stem| !stem.ends_with('a')) {
        Some(stem) => format!("{digits} {stem}ies"),
        None => format!("{digits} {noun}s"),
    }
}

pub fn join(items: impl IntoIterator<Item = impl Display>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

/// `3,5`, as `--node` takes them.
pub fn node_argument(nodes: &[NodeId]) -> String {
    Vec::from_iter(nodes.iter().map(NodeId::to_string)).join(",")
}

/// `node 4`, `nodes 1, 2`, `nodes 1-5, 9`.
pub fn nodes(nodes: &[NodeId]) -> String {
    let runs = nodes.chunk_by(|a, b| a.number() + 1 == b.number());
    let list = join(runs.map(|run| match run {
        [first, _, _, .., last] => format!("{first}-{last}"),
        short => join(short),
    }));
    format!("node{} {list}", if nodes.len() == 1 { "" } else { "s" })
}

/// `bytes 0-99, 200-299 and 3 more ranges`, with no more than `most` spelled out.
pub fn ranges(ranges: &[Range<u64>], most: usize) -> String {
    let shown = ranges.iter().take(most);
    let shown = join(shown.map(|range| format!("{}-{}", range.start, range.end - 1)));
    match ranges.len().saturating_sub(most) {
        0 => format!("bytes {shown}"),
        rest => format!("bytes {shown} and {}", count(rest, "more range")),
    }
}

/// An argument as it would be typed in a shell.
pub fn quote(argument: impl AsRef<OsStr>) -> String {
    let text = argument.as_ref().to_string_lossy();
    let plain = |c: char| c.is_alphanumeric() || "/._-+:,@%".contains(c);
    if !text.is_empty() && text.chars().all(plain) {
        text.into_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// Escapes what a file's name could do to a terminal. A newline stays only before an indented line.
pub fn printable(text: &str) -> String {
    let mut safe = String::new();
    for (at, c) in text.char_indices() {
        if c.is_control() && !text[at..].starts_with("\n  ") {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Breaks lines at spaces and indents what follows. A `command` or a 'quoted argument' that fits on
/// a line stays whole.
pub fn wrap(text: &str, width: usize) -> String {
    let mut lines = Vec::new();
    for line in text.lines() {
        let words = line.trim_start_matches(' ');
        let mut current = " ".repeat(line.len() - words.len());
        let indent = format!("{current}  ");
        let chunks = split_outside_quotes(words);
        let fits = |chunk: &str| indent.len() + chunk.chars().count() <= width;
        let words = chunks.flat_map(|chunk| {
            let whole = fits(chunk);
            chunk.split(move |c| c == ' ' && !whole)
        });
        for (index, word) in words.enumerate() {
            if index > 0 && current.chars().count() + word.chars().count() >= width {
                lines.push(std::mem::replace(&mut current, indent.clone()));
            } else if index > 0 {
                current.push(' ');
            }
            current.push_str(word);
        }
        lines.push(current);
    }
    lines.join("\n")
}

/// Splits at the spaces that are not between backticks or single quotes.
fn split_outside_quotes(line: &str) -> impl Iterator<Item = &str> {
    let mut open_quote = None;
    let mut previous = ' ';
    line.split(move |c| {
        // Inside a word, a single quote is an apostrophe.
        let opens = c == '`' || (c == '\'' && previous == ' ');
        previous = c;
        if open_quote == Some(c) {
            open_quote = None;
        } else if open_quote.is_none() && opens {
            open_quote = Some(c);
        }
        c == ' ' && open_quote.is_none()
    })
}

pub fn paragraph(out: &mut dyn Write, text: impl Display) -> io::Result<()> {
    writeln!(out, "{}", wrap(&printable(&text.to_string()), WIDTH))
}

/// Writes rows in columns, each aligned as its character in `alignment` says: `<` or `>`.
pub fn table(out: &mut dyn Write, alignment: &str, rows: &[Vec<String>]) -> io::Result<()> {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths = Vec::from_iter((0..alignment.len()).filter_map(width));
    for row in rows {
        let cells = row.iter().zip(&widths).zip(alignment.chars());
        let cells = cells.map(|((cell, &width), side)| match side {
            '<' => format!("{cell:<width$}"),
            _ => format!("{cell:>width$}"),
        });
        writeln!(out, "{}", Vec::from_iter(cells).join("  ").trim_end())?;
    }
    Ok(())
}

/// A row of headings, from their text with `|` between them.
pub fn headings(text: &str) -> Vec<String> {
    text.split('|').map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrapping_keeps_a_command_on_one_line() {
        let wrapped = wrap("it is broken; run `lrrc repair vault` now", 24);
        assert_eq!(wrapped, "it is broken; run\n  `lrrc repair vault`\n  now");
    }

    #[test]
    fn wrapping_keeps_a_quoted_time_on_one_line() {
        let wrapped = wrap("the store's is later; give '2026-12-24 18:30' now", 40);
        assert_eq!(
            wrapped,
            "the store's is later; give\n  '2026-12-24 18:30' now"
        );
    }

    #[test]
    fn the_time_left_follows_the_rate_so_far() {
        let left = |done, total| time_left(done, total, Duration::from_secs(10));
        let known = [(1, 2), (3, 4), (1, 31), (1, 1081)].map(|(done, total)| left(done, total));
        let expected = "10s left, 4s left, 5m left, 3h left";
        assert_eq!(join(known.into_iter().flatten()), expected);
        assert_eq!([left(0, 9), left(9, 8)], [None, None]);
        assert!(left(1, u64::MAX).is_some());
    }

    #[test]
    fn counts_are_grouped_and_plural() {
        let counts = [1, 0, 999, 1000, 1_234_567].map(|number| count(number, "entry"));
        let expected = "1 entry, 0 entries, 999 entries, 1,000 entries, 1,234,567 entries";
        assert_eq!(join(counts), expected);
    }
}
