//! `lrrc config`.

use serde_json::json;

use super::history;
use super::trouble::warn_of_missed;
use crate::args::Config;
use crate::context::Context;
use crate::exit::{Exit, Result};
use crate::{json, text};

pub fn run(args: &Config, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let store = context.open(&args.store, None)?;
    let mut missed = Vec::new();
    if let Some(nodes) = args.max_away {
        missed = store.set_max_away(nodes)?.missed;
    }
    if let Some(keep) = args.keep {
        missed = store.set_keep(keep)?.missed;
    }
    context.tell_notices();
    let settings = store.settings()?;
    let rule = text::max_away(settings.max_away);
    let keep_rule = history::rule(settings.keep);
    if args.max_away.is_some() {
        console.say(format!("from now on {rule}"));
    }
    if args.keep.is_some() {
        console.say(format!("from now on {keep_rule}"));
    }
    if args.max_away.is_none() && args.keep.is_none() {
        let most = settings.most_max_away;
        let max_away = format!("{} ({rule}; at most {most} is safe)", settings.max_away);
        let keep = match settings.history_begins {
            Some(begins) => format!(
                "{} (history since {})",
                text::duration(settings.keep),
                text::time_rounded_up(begins)
            ),
            None => format!("0 ({keep_rule})"),
        };
        let rows = [
            ("format", settings.format.to_string()),
            ("layout", settings.layout.to_string()),
            ("max-away", max_away),
            ("keep", keep),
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
        "keep_seconds": settings.keep.as_secs(),
        "history_begins": settings.history_begins.map(json::exact_time),
        "missed": json::list(&missed, json::node),
    }))?;
    Ok(exit)
}
