//! The command line: parse, call the library, print. It uses only the library's public API.
//!
//! `args` says what can be typed, and `commands` does it. They print through `console` in the forms
//! of `text`, `units`, `matrix`, `json` and `csv`, and end in an `exit` code. `process` holds
//! signals and limits, `log` shows the library's events, and `usage` answers what cannot be parsed.

mod args;
mod commands;
mod console;
mod context;
mod csv;
mod exit;
mod json;
mod log;
mod matrix;
mod process;
mod progress;
mod text;
mod units;
mod usage;

use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;

use args::Cli;
use console::Console;
use context::Context;

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return usage::report(&error).into(),
    };
    #[cfg(feature = "gateway")]
    if matches!(cli.command, args::Command::Gateway(_)) {
        process::restart_with_few_arenas();
    }
    let console = Arc::new(Console::new(cli.global.json, cli.global.quiet));
    let outcome = Context::new(&cli.global, Arc::clone(&console))
        .and_then(|context| commands::run(cli.command, &context));
    // Ctrl-C also ends ssh and the other end of a pipe, and their errors are not the cause.
    let outcome = outcome.map_err(|failure| process::interruption().unwrap_or(failure));
    outcome
        .unwrap_or_else(|failure| console.fail(&failure))
        .into()
}
