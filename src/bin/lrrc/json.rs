//! The JSON forms that several commands share. Every key is listed in `docs/cli.md`.

use std::fmt::Display;
use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use lrrc::{NodeStatus, ObjectHealth, Problem};
use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::{Value, json};

use crate::exit::Failure;

pub fn failure(failure: &Failure) -> Value {
    json!({"error": failure.message, "kind": failure.kind, "exit_code": failure.exit.code()})
}

/// `{"name": ..}`, with the exact bytes beside it where JSON cannot hold them.
pub fn named(name: &[u8]) -> Value {
    match str::from_utf8(name) {
        Ok(name) => json!({"name": name}),
        Err(_) => json!({"name": String::from_utf8_lossy(name), "name_hex": hex::encode(name)}),
    }
}

/// The keys of two objects in one.
pub fn merge(mut first: Value, second: Value) -> Value {
    if let (Value::Object(first), Value::Object(second)) = (&mut first, second) {
        first.extend(second);
    }
    first
}

pub fn word(value: impl Display) -> String {
    value.to_string().replace(' ', "_")
}

pub fn node(status: &NodeStatus) -> Value {
    json!({
        "node": status.node,
        "location": status.location,
        "state": word(status.state),
        "detail": status.detail,
    })
}

pub fn problem(problem: &Problem) -> Value {
    json!({"node": problem.node, "kind": word(problem.kind), "bad_packets": problem.bad_packets})
}

/// Seconds since 1970.
pub fn time(time: SystemTime) -> f64 {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_secs_f64(),
        Err(before) => -before.duration().as_secs_f64(),
    }
}

/// RFC 3339 to the nanosecond, which `--as-of` takes.
pub fn exact_time(time: SystemTime) -> Option<String> {
    jiff::Timestamp::try_from(time)
        .ok()
        .map(|time| time.to_string())
}

pub fn range(range: &Range<u64>) -> Value {
    json!({"offset": range.start, "length": range.end - range.start})
}

pub fn object(health: &ObjectHealth) -> Value {
    let about = json!({
        "key": health.key,
        "until": health.until.map(exact_time),
        "problems": list(&health.problems, problem),
        "lost": list(&health.lost, range),
        "bearable_losses": health.bearable_losses,
    });
    let name = match &health.name {
        Some(name) => named(name.as_bytes()),
        None => json!({"name": null}),
    };
    merge(name, about)
}

pub fn list<T>(items: &[T], form: fn(&T) -> Value) -> Value {
    items.iter().map(form).collect()
}

/// An array made an item at a time as it is printed, since there may be one for every object.
struct LongList<'a, T> {
    items: &'a [T],
    form: fn(&T) -> Value,
}

impl<T> Serialize for LongList<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.items.iter().map(self.form))
    }
}

/// `object` with one more `key`, whose array of `items` is never held in memory as JSON.
pub fn with_long_list<T>(
    object: Value,
    key: &'static str,
    items: &[T],
    form: fn(&T) -> Value,
) -> impl Serialize {
    WithLongList {
        object,
        key,
        list: LongList { items, form },
    }
}

struct WithLongList<'a, T> {
    object: Value,
    key: &'static str,
    list: LongList<'a, T>,
}

impl<T> Serialize for WithLongList<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        for (key, value) in self.object.as_object().into_iter().flatten() {
            map.serialize_entry(key, value)?;
        }
        map.serialize_entry(self.key, &self.list)?;
        map.end()
    }
}
