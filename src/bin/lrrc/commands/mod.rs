//! One file for each command. What several share is in `lookup` (typed names), `summary` (the end
//! of those that move content), `traffic` (what a rebuild moves), and `explain`, `health`,
//! `history`, `losses`, `node_table`, `pool`, `sharing`, `trouble` and `warnings` (reports).
//! `inputs` are those of `encode`, and `stream` is an output of `decode`.
//! A command may import everything else in the binary but `main`.

mod bench;
mod config;
mod copy;
mod decode;
mod encode;
mod explain;
mod gateway;
mod health;
mod history;
mod init;
mod inputs;
mod layout;
mod lookup;
mod losses;
mod ls;
mod manual;
mod moves;
mod node;
mod node_table;
mod pool;
mod repair;
mod rm;
mod serve;
mod sharing;
mod stream;
mod summary;
mod traffic;
mod trouble;
mod undo;
mod upgrade;
mod verify;
mod warnings;

use crate::args::{Command, NodeCommand};
use crate::context::Context;
use crate::exit::{Exit, Result};

/// What a cancelled write leaves.
const RESUMABLE: &str = "finished objects are kept, so run it again for the rest";
/// Lists for people stop here. `--json` has all.
const MOST_LISTED: usize = 50;

pub fn run(command: Command, context: &Context) -> Result<Exit> {
    let outcome = match command {
        Command::Encode(args) => encode::run(&args, context),
        Command::Decode(args) => decode::run(&args, context),
        Command::Repair(args) => repair::run(&args, context),
        Command::Verify(args) => verify::run(&args, context),
        Command::Status(args) => verify::status(&args, context),
        Command::Ls(args) => ls::run(&args, context),
        Command::Rm(args) => rm::run(&args, context),
        Command::Undo(args) => undo::run(&args, context),
        Command::Init(args) => init::run(&args, context),
        Command::Node(NodeCommand::Add(args)) => node::add(&args, context),
        Command::Node(NodeCommand::Set(args)) => node::set(&args, context),
        Command::Node(NodeCommand::Remove(args)) => moves::remove(&args, context),
        Command::Rebalance(args) => moves::rebalance(&args, context),
        Command::Convert(args) => moves::convert(&args, context),
        Command::Config(args) => config::run(&args, context),
        Command::Copy(args) => copy::run(&args, context),
        Command::Upgrade(args) => upgrade::run(&args, context),
        Command::Layout(args) => layout::run(&args, context),
        Command::Bench(args) => bench::run(args, context),
        Command::Gateway(args) => gateway::run(&args, context),
        Command::Serve(args) => serve::run(&args, context),
        Command::Completions { shell } => manual::completions(shell, context),
        Command::Man => manual::man(context),
    };
    context.tell_notices();
    outcome.map_err(|failure| history::advise_if_full(failure, context))
}
