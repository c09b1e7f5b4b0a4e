//! `lrrc gateway`.

use crate::args::Gateway;
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};

pub fn run(_: &Gateway, _: &Context) -> Result<Exit> {
    Err(Failure::usage("this build of lrrc has no gateway"))
}
