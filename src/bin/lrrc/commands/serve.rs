//! `lrrc serve`.

use std::io;

use crate::args::Serve;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};

pub fn run(args: &Serve, context: &Context) -> Result<Exit> {
    context.console.reserve_output();
    if io::IsTerminal::is_terminal(&io::stdin()) {
        return Err(Failure::usage(
            "`lrrc serve` is started over ssh by another lrrc, not by hand; \
             on that machine, run `lrrc init STORE --node ssh://HOST/PATH ...`",
        ));
    }
    match lrrc::node::serve(io::stdin(), io::stdout(), args.root.as_deref()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        served => served.map_err(Failure::io("serve"))?,
    }
    Ok(Exit::Done)
}
