//! Tables for spreadsheets. Their columns are keys of the JSON forms, and hold the same values.

use std::io::{self, Write};

use serde_json::Value;

use crate::console::Console;
use crate::exit::{Failure, Result};

/// Refuses `--csv` beside `--json`, which may stand before the command and so escapes the parser.
pub fn check_alone(csv: bool, console: &Console) -> Result<()> {
    if csv && console.json {
        return Err(Failure::usage(
            "--csv and --json both take standard output; give one of them",
        ));
    }
    Ok(())
}

/// Writes a line of `columns`, and a line for each object in `rows`. A null is an empty field.
pub fn write(
    out: &mut dyn Write,
    columns: &[&str],
    rows: impl IntoIterator<Item = Value>,
) -> io::Result<()> {
    let mut writer = ::csv::Writer::from_writer(Vec::new());
    writer.write_record(columns)?;
    for row in rows {
        writer.write_record(columns.iter().map(|&column| field(&row[column])))?;
    }
    // Through a buffer, since the crate's errors would hide that of a closed pipe.
    out.write_all(&writer.into_inner().map_err(|error| error.into_error())?)
}

fn field(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(field)).join(" "),
        other => other.to_string(),
    }
}
