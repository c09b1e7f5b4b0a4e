//! The calls to the nodes, in order, for a person to read.

use std::fmt;
use std::io::ErrorKind;

/// A call joins one of this many last lines, if that says the same of the nodes before its own.
const OPEN_LINES: usize = 6;

struct Line {
    process: u64,
    text: String,
    /// The nodes that were called. An event that is no call has none.
    nodes: Vec<usize>,
}

#[derive(Default)]
pub struct Trace {
    lines: Vec<Line>,
}

impl Trace {
    pub fn add_event(&mut self, text: String) {
        self.lines.push(Line {
            process: 0,
            text,
            nodes: Vec::new(),
        });
    }

    pub fn remove_calls(&mut self) {
        self.lines.retain(|line| line.nodes.is_empty());
    }

    pub fn add_call(&mut self, process: u64, node: usize, call: &str, error: Option<ErrorKind>) {
        let text = match error {
            Some(error) => format!("{call} -> {error:?}"),
            None => call.to_owned(),
        };
        let recent = self.lines.iter_mut().rev().take(OPEN_LINES);
        let mut own = recent.take_while(|line| line.process == process);
        match own.find(|line| line.text == text && line.nodes.last() <= Some(&node)) {
            Some(line) if line.nodes.contains(&node) => {}
            Some(line) => line.nodes.push(node),
            None => self.lines.push(Line {
                process,
                text,
                nodes: vec![node],
            }),
        }
    }
}

/// The short number that a process goes by.
pub fn label(process: u64) -> String {
    format!("P{}", process % (1 << 12))
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for line in &self.lines {
            if line.nodes.is_empty() {
                writeln!(f, "    {}", line.text)?;
            } else {
                let process = label(line.process);
                writeln!(f, "        {process} {} on {:?}", line.text, line.nodes)?;
            }
        }
        Ok(())
    }
}
