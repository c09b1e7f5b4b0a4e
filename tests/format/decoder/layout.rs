//! The table of layouts.

#[derive(Clone, Copy, PartialEq)]
pub struct Layout {
    pub n: usize,
    pub k: usize,
    pub m: usize,
    pub alpha: usize,
    pub w: usize,
}

impl Layout {
    pub fn parse(text: &str) -> Option<Self> {
        let (family, numbers) = text.split_once(':')?;
        let number = |text: &str| text.parse::<u16>().ok().map(usize::from);
        let numbers: Option<Vec<_>> = numbers.split([',', '+']).map(number).collect();
        let (n, k, r, m, alpha) = match (family, &numbers?[..]) {
            ("rs", &[k, m]) => (k + m, k, 1, k, 1),
            ("exact", &[n, k, d, r]) => (n, k, r, d * d, d),
            ("mbr", &[n, k, d, r]) if n > d + r => (n, k, r, mbr_packets(n, k, d, r), d),
            ("msr", &[k, m]) => {
                let alpha = msr_columns(k, m)?;
                (k + m, k, 1, k * alpha, alpha)
            }
            ("regen", &[n, k, d, a]) if k <= d && d < n => {
                (n, k, n - d - 1, (0..k).map(|i| a.min(d - i)).sum(), a)
            }
            _ => return None,
        };
        let w = r.max(1).min(n.checked_sub(k + 1)?).min((n - 1) / 2);
        (m > 0).then_some(Self { n, k, m, alpha, w })
    }

    /// "Coded as `rs` with the same n and k."
    pub fn as_rs(self) -> Self {
        let (m, alpha) = (self.k, 1);
        Self { m, alpha, ..self }
    }
}

/// α for `msr`, from `docs/format-code.md`.
fn msr_columns(k: usize, m: usize) -> Option<usize> {
    let powers = (1..=5).filter(|t| (t - 1) * m < k + m);
    let alphas = powers.filter_map(|t| m.checked_pow(t as u32));
    alphas
        .filter(|&alpha| alpha <= 32 && k * alpha <= 256)
        .max()
}

/// M for `mbr`, with nodes numbered from 0.
fn mbr_packets(n: usize, k: usize, d: usize, r: usize) -> usize {
    let f = n - d - r;
    let helps = |h: usize, node: usize| match node < n - n % f {
        true => h / f != node / f,
        false => h < d + r,
    };
    let list: Vec<usize> = (0..f).flat_map(|i| (i..n).step_by(f)).take(k).collect();
    let z = |i: usize| list[..i].iter().filter(|&&h| helps(h, list[i])).count();
    (0..list.len()).map(|i| d.saturating_sub(z(i))).sum()
}
