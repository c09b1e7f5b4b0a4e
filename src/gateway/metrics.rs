//! Counts of what the gateway has done, in Prometheus's text format. None holds a name or a key.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Write};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::sync::Unpoisoned;

/// The upper bounds of the histogram, in seconds.
const BOUNDS: [f64; 9] = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 10.0, f64::INFINITY];

#[derive(Default)]
pub(super) struct Metrics {
    operations: Mutex<BTreeMap<String, Answers>>,
    pub received_bytes: AtomicU64,
    pub sent_bytes: AtomicU64,
    pub degraded_reads: AtomicU64,
    pub degraded_writes: AtomicU64,
}

#[derive(Default)]
struct Answers {
    by_status: BTreeMap<u16, u64>,
    /// How many took no longer than each of the bounds.
    within: [u64; BOUNDS.len()],
    seconds: f64,
}

impl Metrics {
    pub fn answered(&self, operation: &str, status: u16, time: Duration) {
        let mut operations = self.operations.unpoisoned();
        let answers = operations.entry(operation.to_owned()).or_default();
        *answers.by_status.entry(status).or_default() += 1;
        answers.seconds += time.as_secs_f64();
        for (count, bound) in answers.within.iter_mut().zip(BOUNDS) {
            *count += u64::from(time.as_secs_f64() <= bound);
        }
    }

    pub fn write(&self, out: &mut String) -> fmt::Result {
        let operations = self.operations.unpoisoned();
        heading(
            out,
            "requests_total",
            "counter",
            "Requests that were answered.",
        )?;
        for (operation, answers) in &*operations {
            for (status, count) in &answers.by_status {
                writeln!(
                    out,
                    r#"lrrc_requests_total{{operation="{operation}",status="{status}"}} {count}"#
                )?;
            }
        }
        heading(
            out,
            "request_seconds",
            "histogram",
            "The time until an answer began.",
        )?;
        for (operation, answers) in &*operations {
            let label = format!(r#"operation="{operation}""#);
            for (count, bound) in answers.within.iter().zip(BOUNDS) {
                let bound = bound.to_string().replace("inf", "+Inf");
                writeln!(
                    out,
                    r#"lrrc_request_seconds_bucket{{{label},le="{bound}"}} {count}"#
                )?;
            }
            writeln!(
                out,
                "lrrc_request_seconds_sum{{{label}}} {}",
                answers.seconds
            )?;
            writeln!(
                out,
                "lrrc_request_seconds_count{{{label}}} {}",
                answers.by_status.values().sum::<u64>()
            )?;
        }
        for (name, count, help) in [
            (
                "received_bytes_total",
                &self.received_bytes,
                "Bytes from clients.",
            ),
            ("sent_bytes_total", &self.sent_bytes, "Bytes to clients."),
            (
                "degraded_reads_total",
                &self.degraded_reads,
                "Reads that met a shard that was missing or damaged.",
            ),
            (
                "degraded_writes_total",
                &self.degraded_writes,
                "Writes that missed a node.",
            ),
        ] {
            single(out, name, "counter", help, count.load(Relaxed))?;
        }
        Ok(())
    }
}

pub(super) fn heading(out: &mut String, name: &str, kind: &str, help: &str) -> fmt::Result {
    writeln!(out, "# HELP lrrc_{name} {help}\n# TYPE lrrc_{name} {kind}")
}

/// A metric with no labels.
pub(super) fn single(
    out: &mut String,
    name: &str,
    kind: &str,
    help: &str,
    value: impl Display,
) -> fmt::Result {
    heading(out, name, kind, help)?;
    writeln!(out, "lrrc_{name} {value}")
}
