//! Node numbers, durations, sizes and rates as they are typed.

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
    let advice = || {
        "give a whole number of bytes, such as 4096, 64K or 1GiB; write 1.5TB as 1500GB".to_owned()
    };
    let text = text.trim().to_ascii_lowercase();
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = &text[..text.len() - unit.len()];
    if digits.is_empty() {
        return Err(advice());
    }
    let scale = match unit.trim_start().as_bytes() {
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

pub fn node_size(text: &str) -> Result<u64, String> {
    match size(text)? {
        0 => Err("a node holds at least 1 byte; try 10TB".into()),
        bytes => Ok(bytes),
    }
}

/// Bytes a second, from bytes as a size is written (`12MB`) or from bits (`2.5Gbit`, `100Mbps`).
pub fn rate(text: &str) -> Result<f64, String> {
    let advice = || "give bits a second, such as 400Mbit, or bytes a second, such as 12MB".into();
    let text = text.trim();
    let text = text.strip_suffix("/s").unwrap_or(text);
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let Ok(number) = text[..text.len() - unit.len()].parse::<f64>() else {
        return Err(advice());
    };
    let unit = unit.trim_start();
    if let Some(prefix @ ("K" | "k" | "M" | "G" | "T")) = unit.strip_suffix('b') {
        return Err(format!(
            "{unit} could be bits or bytes; write {number}{prefix}bit or {number}{prefix}B"
        ));
    }
    let unit = unit.replace("Bps", "B").to_ascii_lowercase();
    let before_bits = ["bit", "bits", "bps"]
        .iter()
        .find_map(|end| unit.strip_suffix(end));
    let bytes_in_unit = match before_bits {
        // Bits count in thousands, as in kB.
        Some(prefix) => size(&format!("1{prefix}b")).map(|bits| bits as f64 / 8.0),
        None => size(&format!("1{unit}")).map(|bytes| bytes as f64),
    };
    let bytes = number * bytes_in_unit.map_err(|_| advice())?;
    if !(1e3..=1e13).contains(&(8.0 * bytes)) {
        return Err("give a rate from 1kbit to 10Tbit; one with no unit is bytes a second".into());
    }
    Ok(bytes)
}

/// Failures of a node in a year. The percent sign is needed, since 0.5 could be read two ways.
pub fn failure_rate(text: &str) -> Result<f64, String> {
    let percent = text.trim().strip_suffix('%');
    match percent.and_then(|number| number.trim_end().parse::<f64>().ok()) {
        Some(percent @ 0.0001..=10_000.0) => Ok(percent / 100.0),
        _ => Err("give a percentage with its sign, such as 1.5%, from 0.0001% to 10000%".into()),
    }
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
    fn rates_take_bits_and_bytes_and_refuse_what_could_be_either() {
        for (text, bytes) in [
            ("400Mbit", 5e7),
            ("400 Mbit/s", 5e7),
            ("400mbps", 5e7),
            ("2.5Gbit", 3.125e8),
            ("1kbit", 125.0),
            ("8000bit", 1000.0),
            ("12MB", 12e6),
            ("12MBps", 12e6),
            ("12MB/s", 12e6),
            ("1M", 1_048_576.0),
            ("0.5KiB", 512.0),
            ("4096", 4096.0),
        ] {
            assert_eq!(rate(text), Ok(bytes), "{text}");
        }
        for text in [
            "", "Mbit", "0", "100", "-1M", "1.2.3M", "1e9", "inf", "11Tbit", "1Xbit", "1é", "1M/h",
        ] {
            assert!(rate(text).is_err(), "{text}");
        }
        assert!(rate("100Mb").unwrap_err().contains("100Mbit or 100MB"));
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
