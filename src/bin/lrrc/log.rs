//! `LRRC_LOG`: the library's events on standard error.

use std::env::{self, VarError};
use std::io;
use std::sync::Arc;

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;

use crate::console::Console;
use crate::exit::{Failure, Result};

/// The events of other crates can hold signatures and keys, so no value shows them.
const OURS: &str = "lrrc";

/// Shows the events that `LRRC_LOG` asks for, if it is set.
pub fn start(console: &Arc<Console>) -> Result<()> {
    let value = match env::var("LRRC_LOG") {
        Ok(value) => value,
        Err(VarError::NotPresent) => String::new(),
        Err(VarError::NotUnicode(value)) => value.to_string_lossy().into_owned(),
    };
    if value.trim().is_empty() {
        return Ok(());
    }
    let targets = parse(&value)?;
    let console = Arc::clone(console);
    let writer = move || {
        console.bar.clear();
        io::stderr()
    };
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(writer)
        .with_ansi(false)
        .log_internal_errors(false);
    let subscriber = tracing_subscriber::registry().with(targets).with(lines);
    tracing::subscriber::set_global_default(subscriber)
        .map_err(|error| Failure::io("start the log")(io::Error::other(error)))
}

/// Reads a list such as `info,lrrc::store::catalog=debug`.
fn parse(value: &str) -> Result<Targets> {
    let mut targets = Targets::new();
    for part in value.split(',').map(str::trim) {
        let (target, level) = part.split_once('=').unwrap_or((OURS, part));
        let is_ours = target.split("::").next() == Some(OURS);
        match level.parse::<LevelFilter>() {
            Ok(filter) if is_ours && !level.is_empty() => {
                targets = targets.with_target(target, filter);
            }
            _ => {
                return Err(Failure::usage(format!(
                    "LRRC_LOG takes off, error, warn, info, debug or trace, or a level for a part \
                     of lrrc such as lrrc::store=debug, and not {part:?}"
                )));
            }
        }
    }
    Ok(targets)
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn a_level_shows_our_events_and_no_others() {
        let targets = parse("trace").unwrap();
        assert!(targets.would_enable("lrrc::store::catalog", &Level::TRACE));
        for other in ["s3s::ops", "hyper", "object_store::client", "reqwest"] {
            assert!(!targets.would_enable(other, &Level::ERROR), "{other}");
        }
    }

    #[test]
    fn a_part_can_have_its_own_level() {
        let targets = parse("info, lrrc::store=debug").unwrap();
        assert!(targets.would_enable("lrrc::store::catalog", &Level::DEBUG));
        assert!(targets.would_enable("lrrc::node", &Level::INFO));
        assert!(!targets.would_enable("lrrc::node", &Level::DEBUG));
    }

    #[test]
    fn other_crates_and_unknown_levels_are_refused() {
        for value in ["dbug", "s3s=debug", "=debug", "lrrc=", "info,", "l=info"] {
            assert!(parse(value).is_err(), "{value}");
        }
    }
}
