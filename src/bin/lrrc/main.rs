//! The command line: parse, call the library, print. It uses only the library's public API.
//!
//! `args` says what can be typed, and `commands` does it. They print through `console` in the forms
//! of `text`, `units`, `matrix`, `json` and `csv`, and end in an `exit` code. `process` holds
//! signals and limits, and `log` shows the library's events.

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

use std::error::Error;
use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;
use lrrc::code::LayoutError;

use args::Cli;
use console::Console;
use context::Context;
use exit::{Exit, Failure};

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return refuse(&error).into(),
    };
    let console = Arc::new(Console::new(cli.global.json, cli.global.quiet));
    let outcome = Context::new(&cli.global, Arc::clone(&console))
        .and_then(|context| commands::run(cli.command, &context));
    // Ctrl-C also ends ssh and the other end of a pipe, and their errors are not the cause.
    let outcome = outcome.map_err(|failure| process::interruption().unwrap_or(failure));
    outcome
        .unwrap_or_else(|failure| console.fail(&failure))
        .into()
}

/// Prints help, the version, or why the arguments make no sense.
fn refuse(error: &clap::Error) -> Exit {
    if !error.use_stderr() {
        let _ = error.print();
        return Exit::Done;
    }
    let mut flags = std::env::args_os().take_while(|argument| argument != "--");
    let console = Console::new(flags.any(|flag| flag == "--json"), false);
    // A layout's own error says all that is needed, and is long enough to need wrapping.
    if let Some(layout) = error.source().filter(|cause| cause.is::<LayoutError>()) {
        return console.fail(&Failure::usage(layout));
    }
    let _ = error.print();
    let message = error.to_string();
    let message = message.trim_start_matches("error: ").trim_end();
    let _ = console.json(&json::failure(&Failure::usage(message)));
    Exit::Usage
}
