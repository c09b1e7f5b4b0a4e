//! What `lrrc repair --explain` prints.

use std::io::{self, Write};

use lrrc::Explanation;
use lrrc::code::{Check, Contribution};
use serde_json::{Value, json};

use crate::matrix;
use crate::text::{self, count, paragraph};

/// A longer b would not fit a line. Only `msr` has one, and its helpers send stored packets.
const LONGEST_B: usize = 13;
/// With more packets sent, their coding vectors are left to `--json`.
const MOST_VECTORS: usize = 16;

pub fn write(out: &mut dyn Write, explanations: &[Explanation]) -> io::Result<()> {
    if explanations.is_empty() {
        return writeln!(
            out,
            "No shard is rebuilt whole, so there is no plan to explain."
        );
    }
    paragraph(
        out,
        "A helper x sends its packets times a vector b, which gives a packet with the coding \
         vector Qx b. The new node stores what it receives times Z, so its matrix is \
         Q' = [Qx b ...] Z. The field is GF(2^8) with the polynomial 0x11D.",
    )?;
    for explanation in explanations {
        writeln!(out)?;
        write_one(out, explanation)?;
    }
    writeln!(out)
}

fn write_one(out: &mut dyn Write, explanation: &Explanation) -> io::Result<()> {
    let Explanation {
        node,
        shard_number,
        layout,
        sends,
        ..
    } = explanation;
    let mut helpers = Vec::from_iter(sends.iter().map(Contribution::node));
    helpers.sort();
    helpers.dedup();
    let role = if *shard_number == node.number() {
        String::new()
    } else {
        format!(" as shard {shard_number}")
    };
    let mut summary = format!(
        "Node {node}{role}, {} under {layout}: for each stripe, {} from {} for the {} that it stores.",
        count(explanation.shards, "shard"),
        count(sends.len(), "packet"),
        text::nodes(&helpers),
        layout.node_packets(),
    );
    if !explanation.shared_with.is_empty() {
        let others = text::nodes(&explanation.shared_with);
        summary += &format!(" The same packets also rebuild {others}.");
    }
    if layout.check() == Check::ExactRepair {
        summary += " Q' is the matrix that it had.";
    }
    paragraph(out, summary)?;
    writeln!(out)?;
    write_sends(out, sends)?;

    let mut matrices = Vec::new();
    if sends.len() <= MOST_VECTORS {
        matrices.push(("[Qx b ...]".into(), matrix::transpose(&explanation.vectors)));
    }
    matrices.push(("Z".into(), explanation.z.clone()));
    matrices.push((
        format!("Q{shard_number}'"),
        matrix::rows(&explanation.matrix),
    ));
    matrix::write(out, &matrices)
}

/// In the order of the rows of Z.
fn write_sends(out: &mut dyn Write, sends: &[Contribution]) -> io::Result<()> {
    let mut has_units = false;
    for run in sends.chunk_by(|a, b| a.node() == b.node()) {
        let vectors = run.iter().map(|send| match long_unit(send.coefficients()) {
            Some(packet) => {
                has_units = true;
                format!("e{packet}")
            }
            None => format!("({})", text::join(send.coefficients())),
        });
        let vectors = Vec::from_iter(vectors).join("; ");
        paragraph(out, format!("  helper {}: b = {vectors}", run[0].node()))?;
    }
    if has_units {
        writeln!(
            out,
            "  (e3 is the unit vector that picks the helper's third packet.)"
        )?;
    }
    Ok(())
}

/// The packet, counted from 1, that a long `b` picks as it is stored.
fn long_unit(b: &[u8]) -> Option<usize> {
    let is_unit = b.iter().filter(|&&factor| factor != 0).eq([&1]);
    let position = b.iter().position(|&factor| factor == 1)?;
    (is_unit && b.len() > LONGEST_B).then_some(position + 1)
}

pub fn json(explanation: &Explanation) -> Value {
    let sends = explanation.sends.iter().zip(&explanation.vectors);
    let send = |(send, vector): (&Contribution, _)| {
        json!({
            "node": send.node(),
            "b": send.coefficients(),
            "vector": vector,
        })
    };
    json!({
        "node": explanation.node,
        "shard_number": explanation.shard_number,
        "layout": explanation.layout.to_string(),
        "shards": explanation.shards,
        "shared_with": explanation.shared_with,
        "sends": Vec::from_iter(sends.map(send)),
        "z": explanation.z,
        "q": matrix::rows(&explanation.matrix),
    })
}
