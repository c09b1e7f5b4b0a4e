//! `lrrc serve`.

use std::io::{self, IsTerminal};

use crate::args::Serve;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::process::standard_output;

pub fn run(args: &Serve, context: &Context) -> Result<Exit> {
    context.console.reserve_output();
    if io::stdin().is_terminal() {
        return Err(Failure::usage(
            "`lrrc serve` is started over ssh by another lrrc, not by hand; \
             on that machine, run `lrrc init STORE --node ssh://HOST/PATH ...`",
        ));
    }
    let output = standard_output().map_err(Failure::io("write to standard output"))?;
    match lrrc::node::serve(io::stdin(), output, args.root.as_deref()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        served => served.map_err(Failure::io("serve"))?,
    }
    Ok(Exit::Done)
}
