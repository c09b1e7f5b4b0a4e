//! One file for each command, and `summary` for what those that move content say at the end.
//! A command may import everything else in the binary but `main`.

mod bench;
mod copy;
mod decode;
mod encode;
mod gateway;
mod init;
mod inputs;
mod layout;
mod ls;
mod manual;
mod repair;
mod rm;
mod serve;
mod summary;
mod verify;

use std::path::Path;

use lrrc::Error;

use crate::args::Command;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::text::quote;

/// Up to this many writes go one by one. More are worth a batch, which lists the whole store.
const FEW_WRITES: usize = 8;
/// What a cancelled write leaves.
const RESUMABLE: &str = "finished objects are kept, so run it again for the rest";
/// Lists for people stop here. `--json` has all.
const MOST_LISTED: usize = 50;

pub fn run(command: Command, context: &Context) -> Result<Exit> {
    match command {
        Command::Encode(args) => encode::run(&args, context),
        Command::Decode(args) => decode::run(&args, context),
        Command::Repair(args) => repair::run(&args, context),
        Command::Verify(args) => verify::run(&args, context),
        Command::Status(args) => verify::status(&args, context),
        Command::Ls(args) => ls::run(&args, context),
        Command::Rm(args) => rm::run(&args, context),
        Command::Init(args) => init::run(&args, context),
        Command::Copy(args) => copy::run(&args, context),
        Command::Layout(args) => layout::run(&args, context),
        Command::Bench(args) => bench::run(&args, context),
        Command::Gateway(args) => gateway::run(&args, context),
        Command::Serve(args) => serve::run(&args, context),
        Command::Completions { shell } => manual::completions(shell, context),
        Command::Man => manual::man(context),
    }
}

/// The failure of looking up a name that was typed.
fn lookup_failure(error: Error, store: &Path) -> Failure {
    match error {
        Error::NotFound { .. } => {
            Failure::from(error).advise(format!("`lrrc ls {}` lists the names", quote(store)))
        }
        error => error.into(),
    }
}

/// How the names in the directory called `name` begin.
fn directory_prefix(name: &[u8]) -> Vec<u8> {
    [name.strip_suffix(b"/").unwrap_or(name), b"/"].concat()
}
