//! Times as they are typed.

use std::time::{Duration, SystemTime};

use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Span, SpanRelativeTo, Timestamp, Unit, Zoned};

use super::values::duration;

const ADVICE: &str = "give a date such as 2026-12-24, a local time such as '2026-12-24 18:30', \
                      one with its offset such as 2026-12-24T18:30:00+01:00, or how long ago, such as 3d";

/// RFC 3339, a local date or date and time, or a duration, which means that long ago.
pub fn time(text: &str) -> Result<SystemTime, String> {
    time_at(text, &Zoned::now()).map(Into::into)
}

fn time_at(text: &str, now: &Zoned) -> Result<Timestamp, String> {
    let text = text.trim();
    if let Some(refusal) = two_readings(text) {
        return Err(refusal);
    }
    if let Ok(exact) = text.parse() {
        return Ok(exact);
    }
    // As `date` and `ls` print it, with a space before the offset or the zone.
    if let Some((local, zone)) = text.rsplit_once(' ') {
        let offset = if zone == "UTC" { "Z" } else { zone };
        if let Ok(exact) = format!("{local}{offset}").parse() {
            return Ok(exact);
        }
    }
    if let Ok(local) = text.parse::<DateTime>() {
        return in_zone(local, now.time_zone());
    }
    let ago = text.strip_suffix(" ago").unwrap_or(text);
    if let Ok(ago) = duration(ago) {
        return now
            .timestamp()
            .checked_sub(ago)
            .map_err(|error| error.to_string());
    }
    match ago.parse::<Span>() {
        Ok(span) if span.is_negative() => Err(format!(
            "a duration means that long ago, and takes no sign; {ADVICE}"
        )),
        Ok(span) => Ok(now
            .checked_sub(span)
            .map_err(|error| error.to_string())?
            .timestamp()),
        Err(_) => Err(format!("this is no time; {ADVICE}")),
    }
}

/// The refusal of a text that can be read in two ways. It shows how to write each.
fn two_readings(text: &str) -> Option<String> {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    if is_number(text) {
        return Some(format!(
            "{text} could be a date or a number of seconds; write a date as 2026-12-24, and seconds ago as {text}s"
        ));
    }
    if let Some(number) = text.strip_suffix('M').filter(|number| is_number(number)) {
        return Some(format!(
            "{text} could be minutes or months; write {number}m or {number}mo"
        ));
    }
    if let [first, second] = text.split(':').collect::<Vec<_>>()[..]
        && is_number(first)
        && is_number(second)
    {
        return Some(format!(
            "{text} could be a time of day or a duration; put a date such as 2026-12-24 before it, or write {first}h{second}m"
        ));
    }
    let date = text.split(' ').next()?;
    match date.split(['/', '.', '-']).collect::<Vec<_>>()[..] {
        [a, b, year] if [a, b, year].into_iter().all(is_number) && a.len() <= 2 && b.len() <= 2 => {
            Some(format!(
                "{date} could have its day or its month first; put the year first, as in {year}-{b:0>2}-{a:0>2} or {year}-{a:0>2}-{b:0>2}"
            ))
        }
        _ => None,
    }
}

fn in_zone(local: DateTime, zone: &TimeZone) -> Result<Timestamp, String> {
    let candidates = zone.to_ambiguous_timestamp(local);
    let (what, before, after) = match candidates.offset() {
        AmbiguousOffset::Unambiguous { .. } => {
            return candidates.unambiguous().map_err(|error| error.to_string());
        }
        AmbiguousOffset::Fold { before, after } => ("showed this time twice", before, after),
        AmbiguousOffset::Gap { before, after } => ("skipped this time", before, after),
    };
    let [one, other] = [before, after].map(|offset| match offset.to_timestamp(local) {
        Ok(exact) => exact.display_with_offset(offset).to_string(),
        Err(_) => String::new(),
    });
    Err(format!("the clocks here {what}; write {one} or {other}"))
}

/// How long versions are kept. It needs its unit, since `30` for 30 days would remove them all.
pub fn keep(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    if text == "0" || text == "off" {
        return Ok(Duration::ZERO);
    }
    if text.parse::<f64>().is_ok() {
        return Err(format!(
            "{text} could be seconds or days; write {text}s or {text}d"
        ));
    }
    if text.ends_with('M') {
        return Err(format!(
            "{text} could be minutes or months; write minutes as 30m, and months as days: 180d"
        ));
    }
    duration(text).or_else(|advice| match seconds_in_span(text) {
        Some(seconds) => duration(&seconds.to_string()),
        None => Err(advice),
    })
}

/// Reads a span such as `30 days` or `2w`.
fn seconds_in_span(text: &str) -> Option<f64> {
    let span = text.parse::<Span>().ok()?;
    span.total((Unit::Second, SpanRelativeTo::days_are_24_hours()))
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_berlin(text: &str) -> Result<String, String> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = "2026-12-31T12:00:00Z"
            .parse::<Timestamp>()
            .unwrap()
            .to_zoned(zone);
        time_at(text, &now).map(|time| time.to_string())
    }

    #[test]
    fn the_ways_to_write_one_time_are_read_alike() {
        for text in [
            "2026-12-28T12:00:00Z",
            "2026-12-28t12:00:00z",
            "2026-12-28T13:00:00+01:00",
            "2026-12-28 07:00:00-05:00",
            "2026-12-28 13:00:00 +0100",
            "2026-12-28 12:00:00 UTC",
            "2026-12-28 13:00",
            " 2026-12-28T13:00:00.000 ",
            "3d",
            "72h",
            "3 days ago",
            "2d 24h",
            "4320m",
        ] {
            assert_eq!(
                in_berlin(text).as_deref(),
                Ok("2026-12-28T12:00:00Z"),
                "{text}"
            );
        }
        assert_eq!(in_berlin("2026-07-01").unwrap(), "2026-06-30T22:00:00Z");
        assert_eq!(in_berlin("2w").unwrap(), "2026-12-17T12:00:00Z");
    }

    #[test]
    fn a_time_with_two_readings_is_refused_with_both() {
        for (text, one, other) in [
            ("2026-10-25 02:30", "02:30:00+02:00", "02:30:00+01:00"),
            ("2026-03-29 02:30", "02:30:00+01:00", "02:30:00+02:00"),
            ("1/2/2026", "2026-02-01", "2026-01-02"),
            ("01.02.2026 10:00", "2026-02-01", "2026-01-02"),
            ("20261224", "date", "20261224s"),
            ("3M", "3m", "3mo"),
            ("18:30", "time of day", "18h30m"),
        ] {
            let refusal = in_berlin(text).unwrap_err();
            assert!(
                refusal.contains(one) && refusal.contains(other),
                "{refusal}"
            );
        }
        for text in [
            "",
            "yesterday",
            "2026-02-30",
            "2026-12",
            "-3d",
            "3é",
            "99999y",
        ] {
            assert!(in_berlin(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_time_to_keep_needs_its_unit() {
        let seconds =
            ["0", "off", "90s", "30d", "30 days", "2w"].map(|text| keep(text).unwrap().as_secs());
        assert_eq!(seconds, [0, 0, 90, 2_592_000, 2_592_000, 1_209_600]);
        for text in ["30", "6M", "6mo", "-1d", "forever", ""] {
            assert!(keep(text).is_err(), "{text}");
        }
    }
}
