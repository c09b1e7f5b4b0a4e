//! `lrrc config`.

use serde_json::json;

use super::summary::warn_of_missed;
use crate::args::Config;
use crate::context::Context;
use crate::exit::{Exit, Result};
use crate::{json, text};

pub fn run(args: &Config, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let store = context.open(&args.store, None)?;
    let missed = match args.max_away {
        Some(nodes) => store.set_max_away(nodes)?.missed,
        None => Vec::new(),
    };
    context.tell_notices();
    let settings = store.settings()?;
    let rule = text::max_away(settings.max_away);
    if args.max_away.is_some() {
        console.say(format!("from now on {rule}"));
    } else {
        let most = settings.most_max_away;
        let rows = [
            ("format", settings.format.to_string()),
            ("layout", settings.layout.to_string()),
            (
                "max-away",
                format!("{} ({rule}; at most {most} is safe)", settings.max_away),
            ),
        ];
        let rows = rows.map(|(name, value)| vec![name.to_owned(), value]);
        console.print(|out| text::table(out, "<<", &rows))?;
    }
    let exit = warn_of_missed(console, &missed, &args.store);
    console.json(&json!({
        "format": settings.format,
        "layout": settings.layout.to_string(),
        "max_away": settings.max_away,
        "most_max_away": settings.most_max_away,
        "missed": json::list(&missed, json::node),
    }))?;
    Ok(exit)
}
