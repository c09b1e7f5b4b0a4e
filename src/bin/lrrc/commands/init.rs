//! `lrrc init`.

use lrrc::{NodeState, NodeStatus};
use serde_json::json;

use super::losses::absent;
use super::sharing::Margin;
use crate::args::Init;
use crate::context::{Context, check_local};
use crate::exit::{Exit, Failure, Result};
use crate::json;
use crate::text::{self, quote};

pub fn run(args: &Init, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let path = quote(&args.store);
    check_local(&args.store)?;
    let locations = Vec::from_iter(args.nodes.iter().map(String::as_str));
    let store = match context.options.create(&args.store, args.layout, &locations) {
        Err(error @ lrrc::Error::LayoutMismatch { .. }) => {
            return Err(Failure::from(error).advise("leave out --layout to use these nodes"));
        }
        Err(error @ lrrc::Error::AlreadyExists { .. }) if args.layout.is_some() => {
            let advice = format!("to change its layout, use `lrrc convert {path} --layout L`");
            return Err(Failure::from(error).advise(advice));
        }
        store => context.opened(store, None)?,
    };
    let layout = store.layout();
    let nodes = store.nodes()?;
    let n = layout.n();
    let k = layout.k();
    let protection = if nodes.len() > n {
        format!("any {} of {} nodes may be lost", n - k, nodes.len())
    } else {
        format!("any {k} of {n} nodes decode")
    };
    console.say(format!(
        "made {path} with layout {layout}: {protection}, in {:.2}x the space",
        layout.overhead()
    ));
    let is_online = |status: &NodeStatus| status.state == NodeState::Online;
    for status in &nodes {
        if is_online(status) {
            console.say(format!("  node {}  {}", status.node, status.location));
        } else {
            console.warn(status);
        }
    }
    // Nodes whose catalog cannot be read are still taken over, so that a repair can rebuild it.
    let max_away = store
        .settings()
        .map_or(layout.max_away(), |settings| settings.max_away);
    console.say(text::max_away(max_away));
    let margin = Margin {
        sharing: &store.sharing()?,
        nodes: nodes.len(),
        bearable_losses: (n - k).checked_sub(absent(&nodes).len()),
        zones: None,
    };
    margin.lines().iter().for_each(|line| console.say(line));
    let figures = json!({
        "store_id": store.id(),
        "layout": layout.to_string(),
        "max_away": max_away,
        "nodes": json::list(&nodes, json::node),
    });
    console.json(&json::merge(figures, margin.json()))?;
    Ok(if nodes.iter().all(is_online) {
        Exit::Done
    } else {
        Exit::Degraded
    })
}
