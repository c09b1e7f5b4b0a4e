//! Giving figures out: as tables for people, JSON, CSV and a chart.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use serde_json::{Value, json};

use super::chart::Chart;
use super::machine;
use crate::args::Bench;
use crate::context::Context;
use crate::exit::{Failure, Result};
use crate::text::{self, count, quote};
use crate::{csv, json};

/// What every line of the CSV ends with, so that those of several runs can be joined.
const SETTING_COLUMNS: [&str; 6] = [
    "link_bytes_per_second",
    "without",
    "dir",
    "cpu",
    "kernel",
    "threads",
];

/// What the figures were measured with.
pub struct Setting<'a> {
    pub args: &'a Bench,
    pub context: &'a Context,
}

impl Setting<'_> {
    /// `AMD EPYC, kernel avx2, 2 threads`.
    pub fn machine(&self) -> String {
        let threads = count(rayon::current_num_threads(), "thread");
        let kernel = self.context.kernel;
        format!("{}, kernel {kernel}, {threads}", machine::cpu())
    }

    /// `, without node 3`, or nothing.
    pub fn without(&self) -> String {
        match &self.args.without[..] {
            [] => String::new(),
            nodes => format!(", without {}", text::nodes(nodes)),
        }
    }

    fn json(&self) -> Value {
        json!({
            "cpu": machine::cpu(),
            "kernel": self.context.kernel.name(),
            "threads": rayon::current_num_threads(),
            "dir": self.args.dir.as_ref().map(|directory| directory.to_string_lossy()),
            "link_bytes_per_second": self.args.link,
            "without": self.args.without,
        })
    }
}

/// The figures of one run.
pub trait Report {
    /// The keys of [`layouts`](Self::layouts) that the CSV has.
    const COLUMNS: &[&str];

    fn write_tables(&self, out: &mut dyn Write, setting: &Setting<'_>) -> io::Result<()>;

    fn kernels(&self) -> Vec<Value>;

    fn layouts(&self) -> Vec<Value>;

    fn chart(&self, setting: &Setting<'_>) -> Chart;
}

/// Gives the figures in the forms that were asked for.
pub fn give<R: Report>(report: &R, setting: &Setting<'_>) -> Result<()> {
    let console = &setting.context.console;
    console.print(|out| {
        if !setting.args.csv {
            return report.write_tables(out, setting);
        }
        let about = setting.json();
        let rows = report.layouts().into_iter();
        let columns = [R::COLUMNS, &SETTING_COLUMNS].concat();
        csv::write(
            out,
            &columns,
            rows.map(|row| json::merge(row, about.clone())),
        )
    })?;
    if let Some(path) = &setting.args.svg {
        fs::write(path, report.chart(setting).to_svg()).map_err(cannot_write(path))?;
        console.say(format!("drew the chart in {}", quote(path)));
    }
    let figures = json!({"kernels": report.kernels(), "layouts": report.layouts()});
    console.json(&json::merge(setting.json(), figures))
}

/// Finds out before measuring whether the chart can be written, and leaves `path` as it was.
pub fn check_chart_file(path: &Path) -> Result<()> {
    if path == Path::new("-") {
        return Err(Failure::usage(
            "--svg takes the name of a file, since the figures go to standard output",
        ));
    }
    let tried = match fs::File::create_new(path) {
        Ok(_) => fs::remove_file(path),
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        Err(_) if path.is_file() || path.is_dir() => {
            fs::File::options().write(true).open(path).map(drop)
        }
        // Opening a pipe and closing it again would end its reader.
        Err(_) => Ok(()),
    };
    tried.map_err(cannot_write(path))
}

fn cannot_write(path: &Path) -> impl FnOnce(std::io::Error) -> Failure {
    Failure::io(format!("write the chart to {}", quote(path)))
}
