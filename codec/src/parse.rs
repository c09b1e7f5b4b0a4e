//! Layouts as text, the rules they must obey, and what to suggest when they do not.

use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::classes::MAX_FILE_PACKETS;
use super::layout::{Kind, Layout};

const MAX_EXACT_NODES: usize = Kind::Exact.max_nodes();
const MAX_MBR_NODES: usize = Kind::Mbr.max_nodes();
const MAX_RS_NODES: usize = Kind::ReedSolomon.max_nodes();
const MAX_MSR_NODES: usize = Kind::Msr.max_nodes();
const MAX_REGEN_NODES: usize = Kind::Regen.max_nodes();
/// With one parity node there is nothing to save, and with six a node would hold 36 packets.
const MSR_PARITY: RangeInclusive<usize> = 2..=5;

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

struct Refusal {
    /// The rule that was broken.
    rule: String,
    nearby: Layout,
}

/// Keeps every sum and product below within 32 bits.
const LARGEST_NUMBER: usize = 999_999;

impl FromStr for Layout {
    type Err = LayoutError;

    fn from_str(text: &str) -> Result<Self, LayoutError> {
        parse(text).map_err(|Refusal { rule, nearby }| {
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

    let four_numbers = |check: fn([usize; 4]) -> Result<Layout, Refusal>, default| {
        let default = check(default)?;
        match numbers(list, ',') {
            Some(numbers) => check(numbers),
            None if rest.is_empty() => Ok(default),
            None => Err(Refusal {
                rule: format!("{name} takes four numbers, n,k,d,r, each under a million"),
                nearby: default,
            }),
        }
    };
    let data_and_parity = |check: fn([usize; 2]) -> Result<Layout, Refusal>| {
        let Some(numbers) = numbers(list, '+') else {
            let nearby = or_nearby(check(numbers(list, ',').unwrap_or([4, 2])));
            let name = name.to_ascii_lowercase();
            let rule = format!("{name} takes two numbers, k+m, each under a million");
            return Err(Refusal { rule, nearby });
        };
        check(numbers)
    };
    if name.eq_ignore_ascii_case("exact") {
        four_numbers(exact, [6, 3, 2, 1])
    } else if name.eq_ignore_ascii_case("mbr") {
        four_numbers(mbr, [6, 4, 3, 1])
    } else if name.eq_ignore_ascii_case("rs") {
        data_and_parity(reed_solomon)
    } else if name.eq_ignore_ascii_case("msr") {
        data_and_parity(msr)
    } else if name.eq_ignore_ascii_case("regen") {
        parse_regen(list)
    } else {
        Err(unknown_kind(list))
    }
}

fn parse_regen(list: &str) -> Result<Layout, Refusal> {
    if let Some(numbers) = numbers(list, ',') {
        return regen(numbers);
    }
    let [k, m] = numbers(list, '+').unwrap_or([6, 3]);
    Err(Refusal {
        rule: "regen takes four numbers, n,k,d,a, each under a million".to_owned(),
        nearby: or_nearby(regen([k + m, k, k + m, m])),
    })
}

/// Refuses a name that is no kind of layout, and guesses from the `list` of numbers what was meant.
fn unknown_kind(list: &str) -> Refusal {
    let meant = if let Some(numbers) = numbers(list, ',') {
        exact(numbers).or_else(|_| mbr(numbers))
    } else if let Some(numbers) = numbers(list, '+') {
        reed_solomon(numbers)
    } else {
        Ok(Layout::default())
    };
    let rule = "a layout is exact[:n,k,d,r], mbr[:n,k,d,r], rs:k+m, msr:k+m or regen:n,k,d,a";
    Refusal {
        rule: rule.to_owned(),
        nearby: or_nearby(meant),
    }
}

fn or_nearby(checked: Result<Layout, Refusal>) -> Layout {
    checked.unwrap_or_else(|refusal| refusal.nearby)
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
        *number = parts.next()?.trim().parse().ok()?;
        if *number > LARGEST_NUMBER {
            return None;
        }
    }
    parts.next().is_none().then_some(numbers)
}

/// The layout with these [numbers](Layout::numbers), or the rule they break.
pub(crate) fn validate(kind: Kind, numbers: [usize; 4]) -> Result<Layout, String> {
    let [n, k, d, r] = numbers;
    let checked = match kind {
        Kind::Exact => exact(numbers),
        Kind::Mbr => mbr(numbers),
        Kind::ReedSolomon if d == k && n == k + r + 1 => reed_solomon([k, r + 1]),
        Kind::ReedSolomon => {
            return Err(format!("rs has d = k and n = k + r + 1, not {numbers:?}"));
        }
        Kind::Msr if k < n && d == n - 1 && r == 0 => msr([k, n - k]),
        Kind::Msr => {
            return Err(format!(
                "msr has k < n, d = n - 1 and r = 0, not {numbers:?}"
            ));
        }
        Kind::Regen => regen(numbers),
    };
    checked.map_err(|refusal| refusal.rule)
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
    Err(Refusal { rule, nearby })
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
    let nearby = Layout::trusted(Kind::Mbr, [n, k.clamp(1, n - 1), d, r.min(n - 1 - d)]);
    Err(Refusal { rule, nearby })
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
    let nearby = Layout::reed_solomon(k.clamp(1, MAX_RS_NODES - m), m);
    Err(Refusal { rule, nearby })
}

fn msr([k, m]: [usize; 2]) -> Result<Layout, Refusal> {
    let Some(rule) = broken_by_msr(k, m) else {
        return Ok(Layout::msr(k, m));
    };
    let all = MSR_PARITY.flat_map(|m| (2..MAX_MSR_NODES).map(move |k| (k, m)));
    let distance = |&(near_k, near_m): &(usize, usize)| {
        let in_parity = near_m.abs_diff(m);
        (near_k.abs_diff(k) + in_parity, in_parity)
    };
    let (k, m) = all
        .filter(|&(k, m)| broken_by_msr(k, m).is_none())
        .min_by_key(distance)
        .unwrap_or((4, 2));
    let nearby = Layout::msr(k, m);
    Err(Refusal { rule, nearby })
}

/// The first rule that `msr:k+m` breaks, if any.
fn broken_by_msr(k: usize, m: usize) -> Option<String> {
    let rule = if !MSR_PARITY.contains(&m) {
        let (least, most) = MSR_PARITY.into_inner();
        format!("msr takes {least} to {most} parity nodes, not {m}")
    } else if k < 2 {
        format!("msr needs at least 2 data nodes, not {k}")
    } else if k + m > MAX_MSR_NODES {
        format!("msr takes at most {MAX_MSR_NODES} nodes, not {}", k + m)
    } else if k * m * m > MAX_FILE_PACKETS {
        format!(
            "msr needs k * m * m to be at most {MAX_FILE_PACKETS}, not {}",
            k * m * m
        )
    } else {
        return None;
    };
    Some(rule)
}

fn regen(numbers: [usize; 4]) -> Result<Layout, Refusal> {
    let [n, k, d, a] = numbers;
    let rule = if !(2..=MAX_REGEN_NODES).contains(&n) {
        format!("regen takes 2 to {MAX_REGEN_NODES} nodes, not {n}")
    } else if !(1..n).contains(&k) {
        format!("k must be from 1 to n - 1, which is {}, not {k}", n - 1)
    } else if !(k..n).contains(&d) {
        format!(
            "d must be from k to n - 1, which is {k} to {}, not {d}",
            n - 1
        )
    } else if !(d - k + 1..=d).contains(&a) {
        format!(
            "a must be from d - k + 1 to d, which is {} to {d}, not {a}",
            d - k + 1
        )
    } else {
        return Ok(Layout::trusted(Kind::Regen, numbers));
    };
    let [n, k, d, a] = numbers.map(|number| shrink(number, n, MAX_REGEN_NODES));
    let n = n.max(2);
    let k = k.clamp(1, n - 1);
    let d = d.clamp(k, n - 1);
    let nearby = Layout::trusted(Kind::Regen, [n, k, d, a.clamp(d - k + 1, d)]);
    Err(Refusal { rule, nearby })
}

/// Scales `number` by what brings `nodes` down to `limit`, so a suggestion keeps its proportions.
fn shrink(number: usize, nodes: usize, limit: usize) -> usize {
    if nodes > limit {
        (number * limit + nodes / 2) / nodes
    } else {
        number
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
