//! Answering arguments that ask for help, or that cannot be parsed.

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, Write};

use clap::CommandFactory;
use clap::error::ErrorKind;
use lrrc::code::LayoutError;

use crate::args::Cli;
use crate::console::Console;
use crate::exit::{Exit, Failure};
use crate::json;

/// Prints help, the version, or why the arguments make no sense.
pub fn report(error: &clap::Error) -> Exit {
    if !error.use_stderr() {
        let _ = error.print();
        return Exit::Done;
    }
    let arguments = std::env::args_os().skip(1);
    let arguments = Vec::from_iter(arguments.take_while(|argument| argument != "--"));
    let console = Console::new(arguments.iter().any(|flag| flag == "--json"), false);
    // A layout's own error says all that is needed.
    if let Some(layout) = error.source().filter(|cause| cause.is::<LayoutError>()) {
        return console.fail(&Failure::usage(layout));
    }
    let message = error.to_string();
    let message = message.trim_start_matches("error: ").trim_end();
    if error.kind() == ErrorKind::ValueValidation {
        // It says what to type instead, at a length that clap would not wrap.
        console.error(message.split("\n\n").next().unwrap_or(message));
    } else {
        let _ = error.print();
    }
    let has_wrong_shape = matches!(
        error.kind(),
        ErrorKind::UnknownArgument
            | ErrorKind::MissingRequiredArgument
            | ErrorKind::InvalidSubcommand
    );
    if has_wrong_shape && let Some(examples) = examples_for(&arguments) {
        let _ = writeln!(io::stderr(), "\n{examples}");
    }
    let _ = console.json(&json::failure(&Failure::usage(message)));
    Exit::Usage
}

/// The examples in the help of the command that `arguments` name.
fn examples_for(arguments: &[OsString]) -> Option<String> {
    let root = Cli::command();
    let mut command = &root;
    for argument in arguments {
        command = command.find_subcommand(argument).unwrap_or(command);
    }
    let help = command.get_after_help()?.to_string();
    Some(help[help.find("Example")?..].to_owned())
}
