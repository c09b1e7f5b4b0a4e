//! Times, durations, sizes, rates and node numbers as they are typed. What is accepted lies within the
//! limits that the refusals name, and means the same when it is printed and typed again.
#![no_main]

#[path = "../../src/bin/lrrc/args/time.rs"]
mod time;
#[path = "../../src/bin/lrrc/args/values.rs"]
mod values;

use std::time::Duration;

use jiff::Timestamp;
use lrrc_fuzz as _;

const LONGEST: Duration = Duration::from_secs(10_000 * 86_400);

libfuzzer_sys::fuzz_target!(
    // A zone whose clocks skip an hour and repeat one.
    // SAFETY: no other thread has started yet.
    init: unsafe { std::env::set_var("TZ", "CET-1CEST,M3.5.0,M10.5.0/3") },
    |text: &str| {
        check_times(text);
        check_amounts(text);
    }
);

fn check_times(text: &str) {
    if let Ok(time) = time::time(text) {
        let printed = Timestamp::try_from(time).unwrap().to_string();
        assert_eq!(time::time(&printed), Ok(time));
    }
    for duration in [values::duration(text), time::keep(text)]
        .into_iter()
        .flatten()
    {
        assert!(duration <= LONGEST);
        let seconds = duration.as_secs();
        assert_eq!(
            time::keep(&format!("{seconds}s")),
            Ok(Duration::from_secs(seconds))
        );
    }
    if let Ok(timeout) = values::timeout(text) {
        assert!((1..=1_000_000_000).contains(&timeout.as_millis()));
    }
}

fn check_amounts(text: &str) {
    if let Ok(size) = values::size(text) {
        assert_eq!(values::size(&size.to_string()), Ok(size));
        assert_eq!(values::node_size(text).is_ok(), size > 0);
    }
    if let Ok(rate) = values::rate(text) {
        assert!((1e3..=1e13).contains(&(8.0 * rate)));
        assert_eq!(values::rate(&format!("{rate}B/s")), Ok(rate));
    }
    if let Ok(rate) = values::failure_rate(text) {
        assert!(0.0 < rate && rate <= 100.0);
    }
    if let Ok(node) = values::node(text) {
        assert_eq!(values::node(&node.to_string()), Ok(node));
    }
}
