//! `lrrc upgrade`.

use serde_json::json;

use crate::args::StoreOnly;
use crate::context::Context;
use crate::exit::{Exit, Result};
use crate::json;
use crate::text::quote;

pub fn run(args: &StoreOnly, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let upgraded = context.open(&args.store, None)?.upgrade()?;
    // A migration announces itself.
    if upgraded.from == upgraded.to {
        let store = quote(&args.store);
        console.say(format!(
            "{store} has format {}, which is the newest",
            upgraded.to
        ));
    }
    for status in &upgraded.missed {
        console.warn(status);
    }
    console.json(&json!({
        "from": upgraded.from,
        "to": upgraded.to,
        "missed": json::list(&upgraded.missed, json::node),
    }))?;
    Ok(if upgraded.missed.is_empty() {
        Exit::Done
    } else {
        Exit::Degraded
    })
}
