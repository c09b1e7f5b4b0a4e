//! Layouts as text, the rules they must obey, and what to suggest when they do not.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::layout::{Kind, Layout, MAX_EXACT_NODES, MAX_MBR_NODES, MAX_RS_NODES};

/// Why some text is no layout, and a layout near it that works.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("impossible layout {text:?}: {rule}; try {nearby}")]
pub struct LayoutError {
    text: String,
    rule: String,
    nearby: Layout,
}

impl LayoutError {
    /// The rule that was broken, with the numbers that broke it.
    pub fn rule(&self) -> &str {
        &self.rule
    }

    /// A valid layout close to the one asked for.
    pub fn nearby(&self) -> Layout {
        self.nearby
    }
}

/// A broken rule and a nearby layout.
type Refusal = (String, Layout);

/// Keeps every sum and product below within 32 bits.
const LARGEST_NUMBER: usize = 999_999;

impl FromStr for Layout {
    type Err = LayoutError;

    fn from_str(text: &str) -> Result<Self, LayoutError> {
        parse(text).map_err(|(rule, nearby)| {
            // The text may come from a damaged file and be of any length.
            LayoutError {
                text: text.chars().take(60).collect(),
                rule,
                nearby,
            }
        })
    }
}

fn parse(text: &str) -> Result<Layout, Refusal> {
    let text = text.trim();
    let letters = text
        .find(|c: char| !c.is_ascii_alphabetic())
        .unwrap_or(text.len());
    let (name, rest) = text.split_at(letters);
    let rest = rest.trim_start();
    let list = unbracket(rest.strip_prefix(':').unwrap_or(rest).trim_start());

    let regenerating = |check: fn([usize; 4]) -> Result<Layout, Refusal>, short| {
        let short = check(short)?;
        match numbers(list, ',') {
            Some(numbers) => check(numbers),
            None if rest.is_empty() => Ok(short),
            None => Err((
                format!("{name} takes four numbers, n,k,d,r, each under a million"),
                short,
            )),
        }
    };
    if name.eq_ignore_ascii_case("exact") {
        regenerating(exact, [6, 3, 2, 1])
    } else if name.eq_ignore_ascii_case("mbr") {
        regenerating(mbr, [6, 4, 3, 1])
    } else if name.eq_ignore_ascii_case("rs") {
        let Some(numbers) = numbers(list, '+') else {
            let meant = reed_solomon(numbers(list, ',').unwrap_or([4, 2]));
            let rule = "rs takes two numbers, k+m, each under a million".to_owned();
            return Err((rule, meant.unwrap_or_else(|(_, nearby)| nearby)));
        };
        reed_solomon(numbers)
    } else {
        let meant = match (numbers(list, ','), numbers(list, '+')) {
            (Some(numbers), _) => exact(numbers).or_else(|_| mbr(numbers)),
            (_, Some(numbers)) => reed_solomon(numbers),
            _ => Ok(Layout::default()),
        };
        let rule = "a layout is exact, exact:n,k,d,r, mbr, mbr:n,k,d,r or rs:k+m".to_owned();
        Err((rule, meant.unwrap_or_else(|(_, nearby)| nearby)))
    }
}

fn unbracket(text: &str) -> &str {
    let inside = |(open, close)| text.strip_prefix(open)?.strip_suffix(close);
    [('(', ')'), ('[', ']'), ('{', '}')]
        .into_iter()
        .find_map(inside)
        .unwrap_or(text)
}

fn numbers<const N: usize>(list: &str, separator: char) -> Option<[usize; N]> {
    let mut parts = list.split(separator);
    let mut numbers = [0; N];
    for number in &mut numbers {
        *number = parts
            .next()?
            .trim()
            .parse()
            .ok()
            .filter(|&value| value <= LARGEST_NUMBER)?;
    }
    parts.next().is_none().then_some(numbers)
}

/// The layout with these (n, k, d, r), or the rule they break.
pub(super) fn validate(kind: Kind, numbers: [usize; 4]) -> Result<Layout, String> {
    let [n, k, d, r] = numbers;
    match kind {
        Kind::Exact => exact(numbers),
        Kind::Mbr => mbr(numbers),
        Kind::ReedSolomon if d == k && n == k + r + 1 => reed_solomon([k, r + 1]),
        Kind::ReedSolomon => {
            return Err(format!("rs has d = k and n = k + r + 1, not {numbers:?}"));
        }
    }
    .map_err(|(rule, _)| rule)
}

fn exact(numbers: [usize; 4]) -> Result<Layout, Refusal> {
    let [n, k, d, r] = numbers;
    let rule = if n > MAX_EXACT_NODES {
        format!("exact takes at most {MAX_EXACT_NODES} nodes, not {n}")
    } else if d == 0 {
        "a repair needs at least one helper, and d is 0".to_owned()
    } else if n != 2 * (d + r) {
        format!(
            "exact has two families of d + r nodes, so n must be {}, not {n}",
            2 * (d + r)
        )
    } else if k != 2 * d - 1 {
        format!("exact needs k = 2d - 1, which is {}, not {k}", 2 * d - 1)
    } else {
        return Ok(Layout::trusted(Kind::Exact, numbers));
    };
    // The number of nodes is what a user can least change, so it weighs most.
    let distance = |near: &[usize; 4]| {
        let others: usize = (1..4).map(|i| near[i].abs_diff(numbers[i])).sum();
        (near[0].abs_diff(n), others)
    };
    let nearby = (1..=MAX_EXACT_NODES / 2)
        .flat_map(|f| (1..=f).map(move |d| [2 * f, 2 * d - 1, d, f - d]))
        .min_by_key(distance)
        .map_or_else(Layout::default, |near| Layout::trusted(Kind::Exact, near));
    Err((rule, nearby))
}

fn mbr(numbers: [usize; 4]) -> Result<Layout, Refusal> {
    let [n, k, d, r] = numbers;
    let rule = if !(2..=MAX_MBR_NODES).contains(&n) {
        format!("mbr takes 2 to {MAX_MBR_NODES} nodes, not {n}")
    } else if !(1..n).contains(&k) {
        format!("k must be from 1 to n - 1, which is {}, not {k}", n - 1)
    } else if d == 0 {
        "a repair needs at least one helper, and d is 0".to_owned()
    } else if d + r >= n {
        format!(
            "d + r must be at most n - 1, which is {}, not {}",
            n - 1,
            d + r
        )
    } else {
        return Ok(Layout::trusted(Kind::Mbr, numbers));
    };
    let [n, k, d, r] = numbers.map(|number| shrink(number, n, MAX_MBR_NODES));
    let n = n.max(2);
    let d = d.clamp(1, n - 1);
    Err((
        rule,
        Layout::trusted(Kind::Mbr, [n, k.clamp(1, n - 1), d, r.min(n - 1 - d)]),
    ))
}

fn reed_solomon([k, m]: [usize; 2]) -> Result<Layout, Refusal> {
    let rule = if k == 0 || m == 0 {
        format!("rs needs at least one data node and one parity node, not {k}+{m}")
    } else if k + m > MAX_RS_NODES {
        format!("rs takes at most {MAX_RS_NODES} nodes, not {}", k + m)
    } else {
        return Ok(Layout::reed_solomon(k, m));
    };
    let [k, m] = [k, m].map(|number| shrink(number, k + m, MAX_RS_NODES));
    let m = m.clamp(1, MAX_RS_NODES - 1);
    Err((rule, Layout::reed_solomon(k.clamp(1, MAX_RS_NODES - m), m)))
}

/// Scales `number` by what brings `nodes` down to `limit`, so a suggestion keeps its proportions.
fn shrink(number: usize, nodes: usize, limit: usize) -> usize {
    if nodes > limit {
        (number * limit + nodes / 2) / nodes
    } else {
        number
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (n, k, d, r) = (self.n(), self.k(), self.d(), self.r());
        f.pad(&match self.kind() {
            Kind::Exact => format!("exact:{n},{k},{d},{r}"),
            Kind::Mbr => format!("mbr:{n},{k},{d},{r}"),
            Kind::ReedSolomon => format!("rs:{k}+{}", n - k),
        })
    }
}

impl fmt::Debug for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Layout({self})")
    }
}

impl Serialize for Layout {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Layout {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(de::Error::custom)
    }
}
