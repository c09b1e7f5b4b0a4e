//! Solutions that were found lately. Every extent and every chunk of a download asks for the same
//! ones, and finding one can take longer than applying it to a MiB.

use std::sync::{Arc, Mutex};

use lrrc_kernels::Kernel;

use crate::code::{Code, Layout, Transform};
use crate::sync::Unpoisoned;

const MOST_KEPT: usize = 16;

/// The one that was used last comes last.
static KEPT: Mutex<Vec<(Question, Arc<Solved>)>> = Mutex::new(Vec::new());

/// What a solution was found for. Each list has its coding vectors end to end.
#[derive(PartialEq, Eq)]
struct Question {
    layout: Layout,
    available: Vec<u8>,
    wanted: Vec<u8>,
}

pub(super) struct Solved {
    /// The packets to read, as indices into those that are available.
    pub inputs: Vec<usize>,
    pub transform: Transform,
}

/// `None` if the `available` packets do not give the `wanted` ones. A process has only one
/// `kernel`, so that is no part of the question.
pub(super) fn solve(
    code: &Code,
    kernel: Kernel,
    available: &[&[u8]],
    wanted: &[&[u8]],
) -> Option<Arc<Solved>> {
    let question = Question {
        layout: code.layout(),
        available: available.concat(),
        wanted: wanted.concat(),
    };
    let mut kept = KEPT.unpoisoned();
    if let Some(index) = kept.iter().rposition(|(known, _)| *known == question) {
        kept[index..].rotate_left(1);
        return kept.last().map(|(_, solved)| Arc::clone(solved));
    }
    drop(kept);

    let solution = code.solve(available, wanted).ok()?;
    let solved = Arc::new(Solved {
        inputs: solution.inputs().to_vec(),
        transform: solution.transform(kernel),
    });
    let mut kept = KEPT.unpoisoned();
    if kept.len() == MOST_KEPT {
        kept.remove(0);
    }
    kept.push((question, Arc::clone(&solved)));
    Some(solved)
}
