//! `lrrc node add` and `lrrc node set`.

use std::path::Path;

use lrrc::{Error, NodeOptions, NodeState, NodeStatus};
use serde_json::json;

use super::trouble::warn_of_missed;
use crate::args::{NodeAdd, NodeSet, NodeTraits};
use crate::context::Context;
use crate::exit::{Exit, Failure, Result};
use crate::json;
use crate::text::{self, quote};

pub fn add(args: &NodeAdd, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let path = quote(&args.store);
    let store = context.open(&args.store, args.locations.first().map(AsRef::as_ref))?;
    let before = store.nodes()?;
    let locations = Vec::from_iter(args.locations.iter().map(String::as_str));
    let absent_parents = Vec::from_iter(locations.iter().filter_map(|text| absent_parent(text)));
    let added = store.add_nodes(&locations, &options(&args.traits));
    let added = added.map_err(|error| explain_refusal(error, &before, &path))?;
    context.tell_notices();
    let is_new = |status: &NodeStatus| before.iter().all(|old| old.node != status.node);
    for status in &added.nodes {
        let NodeStatus { node, location, .. } = status;
        console.say(if is_new(status) {
            format!("added node {node}  {location}")
        } else {
            format!("{location} is node {node} already, and stays")
        });
    }
    for parent in absent_parents {
        console.warn(format!(
            "{} did not exist and was made; if a disk belongs there, take the node out with \
             `lrrc node remove`, mount the disk and add it again",
            quote(parent)
        ));
    }
    if added.are_spares {
        console.note(format!(
            "under {} an added node is a spare: it takes the place of one that \
             `lrrc node remove` names, or serves `lrrc convert`",
            store.layout()
        ));
    } else if added.nodes.iter().any(is_new) {
        console.say(format!(
            "no content was copied; `lrrc rebalance {path}` spreads what is stored"
        ));
    }
    let exit = warn_of_missed(console, &added.missed, &args.store);
    console.json(&json!({
        "nodes": json::list(&added.nodes, json::node),
        "spares": added.are_spares,
        "missed": json::list(&added.missed, json::node),
    }))?;
    Ok(exit)
}

/// The directory above a local node, if it does not exist. Its disk may not be mounted.
fn absent_parent(location: &str) -> Option<&Path> {
    let parent = Path::new(location).parent()?;
    let is_fine = location.contains("://") || parent.as_os_str().is_empty() || parent.exists();
    (!is_fine).then_some(parent)
}

/// With a disk dead, `node remove` may ask for another node while `node add` asks for the dead one.
/// The way out of both is to rebuild that node on the new disk.
fn explain_refusal(error: Error, nodes: &[NodeStatus], path: &str) -> Failure {
    let missing = nodes
        .iter()
        .find(|status| status.state == NodeState::Missing);
    match (&error, missing) {
        (Error::NodesUnavailable { .. }, Some(NodeStatus { node, .. })) => Failure::from(error)
            .advise(format!(
                "to replace a dead disk, mount the new one in its place or put the new location \
                 in lrrc.toml, and run `lrrc repair {path} --node {node}`"
            )),
        _ => error.into(),
    }
}

pub fn set(args: &NodeSet, context: &Context) -> Result<Exit> {
    let console = &context.console;
    let path = quote(&args.store);
    let NodeTraits { zone, capacity } = &args.traits;
    let zone = zone.as_deref().map(|name| match name {
        "" => "no zone".to_owned(),
        name => format!("zone {}", quote(name)),
    });
    let capacity = capacity.map(|bytes| match bytes {
        0 => "no limit".to_owned(),
        bytes => format!("capacity {}", text::bytes(bytes)),
    });
    let change = text::join(zone.iter().chain(&capacity));
    if change.is_empty() {
        return Err(Failure::usage(format!(
            "give --zone or --capacity; `lrrc status {path}` shows what each node has"
        )));
    }
    let store = context.open(&args.store, None)?;
    let committed = store.set_nodes(&args.nodes, &options(&args.traits))?;
    context.tell_notices();
    console.say(format!("{}: {change}", text::nodes(&args.nodes)));
    console.say(format!(
        "no shard has moved; `lrrc rebalance {path}` moves any that should"
    ));
    let exit = warn_of_missed(console, &committed.missed, &args.store);
    console.json(&json!({
        "nodes": args.nodes,
        "missed": json::list(&committed.missed, json::node),
    }))?;
    Ok(exit)
}

fn options(traits: &NodeTraits) -> NodeOptions {
    let mut options = NodeOptions::new();
    if let Some(zone) = &traits.zone {
        options = options.zone(zone);
    }
    if let Some(bytes) = traits.capacity {
        options = options.capacity(bytes);
    }
    options
}
