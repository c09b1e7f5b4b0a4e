//! The table of nodes that `status` and `verify` print.

use std::io;

use lrrc::{NodeHealth, NodeState};

use crate::text;

struct Column {
    heading: &'static str,
    /// The side that it is aligned to: `<` or `>`.
    side: char,
    cell: fn(&NodeHealth) -> String,
}

const NODE: Column = Column {
    heading: "node",
    side: '>',
    cell: |node| node.status.node.to_string(),
};
const STATE: Column = Column {
    heading: "state",
    side: '<',
    cell: state,
};
const SHARDS: Column = Column {
    heading: "shards",
    side: '<',
    cell: shards,
};
const USED: Column = Column {
    heading: "used",
    side: '>',
    cell: |node| if_read(node, text::short_bytes(node.used_bytes)),
};
const FREE: Column = Column {
    heading: "free",
    side: '>',
    cell: |node| node.free_bytes.map_or("-".into(), text::short_bytes),
};
const CAPACITY: Column = Column {
    heading: "capacity",
    side: '>',
    cell: |node| node.capacity.map_or("-".into(), text::short_bytes),
};
const HEALED: Column = Column {
    heading: "healed",
    side: '>',
    cell: |node| if_read(node, node.packets_healed.to_string()),
};
const SCRUBBED: Column = Column {
    heading: "scrubbed",
    side: '<',
    cell: |node| if_read(node, node.last_scrub.map_or("never".into(), text::ago)),
};
const ZONE: Column = Column {
    heading: "zone",
    side: '<',
    cell: |node| node.zone.as_deref().map_or("-".into(), text::printable),
};
const LOCATION: Column = Column {
    heading: "location",
    side: '<',
    cell: |node| text::printable(&node.status.location),
};

/// Each node's state and location.
pub fn states(nodes: &[NodeHealth]) -> io::Result<String> {
    table(nodes, &[&NODE, &STATE, &SHARDS, &LOCATION])
}

/// Each node's state, use and location: in one table if that fits a terminal, and otherwise in two.
pub fn states_and_use(nodes: &[NodeHealth]) -> io::Result<String> {
    let mut usage = vec![&USED, &FREE];
    if nodes.iter().any(|node| node.capacity.is_some()) {
        usage.push(&CAPACITY);
    }
    usage.extend([&HEALED, &SCRUBBED]);
    if nodes.iter().any(|node| node.zone.is_some()) {
        usage.push(&ZONE);
    }

    let every_column = [&[&NODE, &STATE, &SHARDS], &usage[..], &[&LOCATION]].concat();
    let whole = table(nodes, &every_column)?;
    if whole
        .lines()
        .all(|line| line.chars().count() <= text::WIDTH)
    {
        return Ok(whole);
    }
    usage.insert(0, &NODE);
    Ok(format!("{}\n{}", states(nodes)?, table(nodes, &usage)?))
}

fn table(nodes: &[NodeHealth], columns: &[&Column]) -> io::Result<String> {
    let headings = Vec::from_iter(columns.iter().map(|column| column.heading.to_owned()));
    let mut rows = vec![headings];
    for node in nodes {
        rows.push(columns.iter().map(|column| (column.cell)(node)).collect());
    }
    let alignment = String::from_iter(columns.iter().map(|column| column.side));
    let mut table = Vec::new();
    text::table(&mut table, &alignment, &rows)?;
    Ok(String::from_utf8_lossy(&table).into_owned())
}

/// Nothing is known of a node that could not be read.
fn if_read(node: &NodeHealth, cell: String) -> String {
    match node.status.state {
        NodeState::Online | NodeState::Unmarked | NodeState::Unconfirmed => cell,
        _ => "-".into(),
    }
}

fn state(node: &NodeHealth) -> String {
    match node.status.state {
        NodeState::Online if node.is_leaving => "leaving".into(),
        state => state.to_string(),
    }
}

fn shards(node: &NodeHealth) -> String {
    let counts = [
        (node.missing, "missing"),
        (node.stale, "stale"),
        (node.damaged, "damaged"),
        (node.uncommitted, "uncommitted"),
    ];
    let found = counts.iter().filter(|(number, _)| *number > 0);
    let trouble = text::join(found.map(|(number, what)| format!("{number} {what}")));
    if trouble.is_empty() {
        if_read(node, "ok".into())
    } else {
        trouble
    }
}
