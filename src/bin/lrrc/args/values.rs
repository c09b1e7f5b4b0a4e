//! Node numbers, durations and sizes as they are typed.

use std::time::Duration;

use lrrc::NodeId;

pub fn node(text: &str) -> Result<NodeId, String> {
    let number = text.trim().trim_start_matches("node-").parse().ok();
    let advice = "give a node's number, counted from 1; `lrrc status STORE` lists them";
    number.and_then(NodeId::new).ok_or_else(|| advice.into())
}

/// A number of seconds, or one with `s`, `m`, `h` or `d` after it.
pub fn duration(text: &str) -> Result<Duration, String> {
    const UNITS: [(char, f64); 4] = [('s', 1.0), ('m', 60.0), ('h', 3600.0), ('d', 86_400.0)];
    const MOST_DAYS: f64 = 10_000.0;
    let text = text.trim();
    let in_unit = |&(letter, seconds)| Some((text.strip_suffix(letter)?, seconds));
    let (number, unit) = UNITS.iter().find_map(in_unit).unwrap_or((text, 1.0));
    match number.trim_end().parse().map(|number: f64| number * unit) {
        Ok(seconds) if (0.0..=MOST_DAYS * 86_400.0).contains(&seconds) => {
            Ok(Duration::from_secs_f64(seconds.abs()))
        }
        _ => Err(format!(
            "give a duration such as 90, 90s, 30m, 2h or 7d, of at most {MOST_DAYS}d"
        )),
    }
}

pub fn timeout(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(1_000_000);
    let time = duration(text).ok().filter(|time| allowed.contains(time));
    time.ok_or_else(|| "give 0.001 to 1000000 seconds, such as 30, 0.5 or 2m".into())
}

/// As in coreutils, `K` and `KiB` are 1,024 bytes and `KB` is 1,000.
pub fn size(text: &str) -> Result<u64, String> {
    let advice = || "give a whole number of bytes, such as 4096, 64K or 1GiB".to_owned();
    let text = text.trim().to_ascii_lowercase();
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = &text[..text.len() - unit.len()];
    let scale = match unit.trim_start().as_bytes() {
        _ if digits.is_empty() => return Err(advice()),
        b"" | b"b" => 1,
        [letter, rest @ ..] => {
            let power = b"kmgtp".iter().position(|known| known == letter);
            let base: u64 = match rest {
                b"" | b"i" | b"ib" => 1024,
                b"b" => 1000,
                _ => return Err(advice()),
            };
            base.pow(power.ok_or_else(advice)? as u32 + 1)
        }
    };
    let bytes = digits.parse().ok().and_then(|n: u64| n.checked_mul(scale));
    bytes.ok_or_else(|| format!("the largest size is {} bytes", u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_seconds_minutes_hours_and_days() {
        let good = ["0", "0.5", "90", "90s", "30m", "1.5 h", "7d"];
        let seconds = good.map(|text| duration(text).unwrap().as_secs_f64());
        assert_eq!(seconds, [0.0, 0.5, 90.0, 90.0, 1800.0, 5400.0, 604_800.0]);
        for text in [
            "", "s", "-1", "1w", "5ms", "1h30m", "nan", "inf", "1e30d", "1é",
        ] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        let good = [
            ("0", 0),
            ("4096", 4096),
            ("64K", 65536),
            ("64 kb", 64000),
            ("1GiB", 1 << 30),
        ];
        for (text, bytes) in good {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in [
            "",
            "K",
            "-1",
            "1.5G",
            "1Q",
            "1Kx",
            "1é",
            "16384P",
            "18446744073709551616",
        ] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
