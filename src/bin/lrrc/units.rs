//! Speeds and other measured figures, each in a unit that shows it.

/// To three digits, or to all those before the point: `0.0123`, `1.23`, `12345`. At the extremes it
/// has an exponent.
pub fn figure(value: f64) -> String {
    if value <= 0.0 {
        return "0".into();
    }
    if !(1e-4..1e7).contains(&value) {
        return format!("{value:.2e}");
    }
    // From 9.995 on, a figure is rounded to one more digit before the point.
    let digits = (value / 0.9995).log10().floor() + 1.0;
    let decimals = (3.0 - digits).max(0.0) as usize;
    format!("{value:.decimals$}")
}

/// A figure that was typed or chosen, without zeros at its end: `2.5`, `400`.
pub fn short(value: f64) -> String {
    let text = format!("{value:.6}");
    text.trim_end_matches('0').trim_end_matches('.').into()
}

/// A unit of speed.
#[derive(Clone, Copy)]
pub struct Speed {
    pub name: &'static str,
    bytes_a_second: f64,
}

impl Speed {
    /// The largest unit that shows this many bytes a second.
    pub fn showing(speed: f64) -> Self {
        let (name, bytes_a_second) = match speed {
            1e8.. => ("GB/s", 1e9),
            1e6.. => ("MB/s", 1e6),
            1e3.. => ("kB/s", 1e3),
            _ => ("B/s", 1.0),
        };
        Self {
            name,
            bytes_a_second,
        }
    }

    /// The unit that shows the slowest of `speeds`, for a column or an axis.
    pub fn showing_all(speeds: impl IntoIterator<Item = f64>) -> Self {
        Self::showing(speeds.into_iter().fold(f64::INFINITY, f64::min))
    }

    /// `speed` bytes a second, in this unit.
    pub fn of(self, speed: f64) -> f64 {
        speed / self.bytes_a_second
    }
}

/// Bytes a second: `1.25 GB/s`, `48.0 MB/s`.
pub fn speed(speed: f64) -> String {
    let unit = Speed::showing(speed);
    format!("{} {}", figure(unit.of(speed)), unit.name)
}

/// Bytes a second as links are sold: `400 Mbit/s`.
pub fn link(speed: f64) -> String {
    with_prefix(8.0 * speed, "bit/s")
}

/// Bytes as disks are sold: `10 TB`.
pub fn decimal_bytes(bytes: u64) -> String {
    with_prefix(bytes as f64, "B")
}

fn with_prefix(mut value: f64, unit: &str) -> String {
    let mut prefix = "";
    for larger in ["k", "M", "G", "T", "P", "E"] {
        if value >= 1000.0 {
            value /= 1000.0;
            prefix = larger;
        }
    }
    let rounded = (value * 100.0).round() / 100.0;
    format!("{} {prefix}{unit}", short(rounded))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_speed_shows_three_digits() {
        let speeds = [0.0, 0.5, 999.0, 1234.0, 9.996e6, 4.8e7, 2.5e8, 1.234e11];
        let expected = "0 B/s, 0.500 B/s, 999 B/s, 1.23 kB/s, 10.0 MB/s, 48.0 MB/s, \
                        0.250 GB/s, 123 GB/s";
        assert_eq!(speeds.map(speed).join(", "), expected);
    }

    #[test]
    fn links_and_disks_are_written_as_they_are_sold() {
        let links = [5e7, 3.125e8, 125.0].map(link);
        assert_eq!(links, ["400 Mbit/s", "2.5 Gbit/s", "1 kbit/s"]);
        let disks = [1, 10_000_000_000_000, 1 << 40].map(decimal_bytes);
        assert_eq!(disks, ["1 B", "10 TB", "1.1 TB"]);
    }
}
