//! The figures of a run without `--link`: the kernels, and three jobs for each layout.

use std::io::{self, Write};

use lrrc::Layout;
use lrrc::code::Kernel;
use serde_json::{Value, json};

use super::chart::{Chart, Panel};
use super::report::{Report, Setting};
use crate::text::{self, paragraph, quote};
use crate::units::{self, Speed};

/// Speeds in bytes a second, and the costs of a repair for each byte that it rebuilds.
pub struct Figures {
    pub layout: Layout,
    pub bytes: u64,
    pub encode: f64,
    pub decode: f64,
    pub repair: f64,
    pub read: f64,
    pub transferred: f64,
}

impl Figures {
    fn speeds(&self) -> [f64; 3] {
        [self.encode, self.decode, self.repair]
    }
}

pub struct KernelSpeed {
    pub kernel: Kernel,
    /// Bytes a second.
    pub speed: f64,
}

pub struct SpeedsReport {
    pub kernels: Vec<KernelSpeed>,
    pub layouts: Vec<Figures>,
}

impl SpeedsReport {
    /// One unit for each job.
    fn units(&self) -> [Speed; 3] {
        [0, 1, 2].map(|job| Speed::showing_all(self.layouts.iter().map(|row| row.speeds()[job])))
    }

    fn write_kernels(&self, out: &mut dyn Write, in_use: Kernel) -> io::Result<()> {
        writeln!(out, "Kernels: 4 packets of 64 KiB to 8, on one thread\n")?;
        let unit = Speed::showing_all(self.kernels.iter().map(|row| row.speed));
        let mut rows = vec![text::headings(&format!("kernel|{}|", unit.name))];
        rows.extend(self.kernels.iter().map(|&KernelSpeed { kernel, speed }| {
            let mark = if kernel == in_use { "in use" } else { "" };
            let figure = units::figure(unit.of(speed));
            vec![kernel.to_string(), figure, mark.into()]
        }));
        text::table(out, "<><", &rows)
    }
}

impl Report for SpeedsReport {
    const COLUMNS: &[&str] = &[
        "layout",
        "bytes",
        "encode_gbps",
        "decode_gbps",
        "repair_gbps",
        "read_per_byte",
        "transferred_per_byte",
    ];

    fn write_tables(&self, out: &mut dyn Write, setting: &Setting<'_>) -> io::Result<()> {
        self.write_kernels(out, setting.context.kernel)?;
        let place = match &setting.args.dir {
            Some(directory) => format!("files in {}, with checksums", quote(directory)),
            None => "arithmetic in memory".into(),
        };
        writeln!(out)?;
        paragraph(out, format!("Layouts: {place}, on {}", setting.machine()))?;
        let [encode, decode, repair] = self.units().map(|unit| unit.name);
        let mut rows = vec![
            text::headings("||encode|decode|repair|read per|moved per"),
            text::headings(&format!(
                "layout|data|{encode}|{decode}|{repair}|rebuilt byte|rebuilt byte"
            )),
        ];
        for figures in &self.layouts {
            let mut row = vec![figures.layout.to_string(), text::bytes(figures.bytes)];
            let speeds = figures.speeds().into_iter().zip(self.units());
            row.extend(speeds.map(|(speed, unit)| units::figure(unit.of(speed))));
            row.extend([figures.read, figures.transferred].map(|cost| format!("{cost:.2}")));
            rows.push(row);
        }
        writeln!(out)?;
        text::table(out, "<>>>>>>", &rows)?;
        writeln!(
            out,
            "\nEncode and decode count source bytes, and decode has the first n-k nodes lost."
        )?;
        let without = setting.without();
        paragraph(
            out,
            format!(
                "Repair rebuilds the last node{without}, and counts its bytes. Figures are medians."
            ),
        )?;
        writeln!(
            out,
            "To see what a cheap repair gains on a network, add --link 400Mbit."
        )
    }

    fn kernels(&self) -> Vec<Value> {
        let kernel =
            |row: &KernelSpeed| json!({"kernel": row.kernel.name(), "gbps": row.speed / 1e9});
        self.kernels.iter().map(kernel).collect()
    }

    fn layouts(&self) -> Vec<Value> {
        let layout = |figures: &Figures| {
            json!({
                "layout": figures.layout.to_string(),
                "bytes": figures.bytes,
                "encode_gbps": figures.encode / 1e9,
                "decode_gbps": figures.decode / 1e9,
                "repair_gbps": figures.repair / 1e9,
                "read_per_byte": figures.read,
                "transferred_per_byte": figures.transferred,
            })
        };
        self.layouts.iter().map(layout).collect()
    }

    fn chart(&self, setting: &Setting<'_>) -> Chart {
        let place = match setting.args.dir {
            Some(_) => "of whole stores on a disk",
            None => "of the arithmetic in memory",
        };
        let jobs = ["Encode", "Decode", "Repair"].into_iter().zip(self.units());
        let panel = |(index, (job, unit)): (usize, (&str, Speed))| Panel {
            title: format!("{job}, {}", unit.name),
            values: Vec::from_iter(self.layouts.iter().map(|row| unit.of(row.speeds()[index]))),
            limit: None,
        };
        Chart {
            title: format!("Speed {place}{}", setting.without()),
            notes: vec![
                "Encode and decode count source bytes, and repair counts rebuilt bytes.".into(),
                format!("Measured by lrrc bench on {}.", setting.machine()),
            ],
            layouts: self.layouts.iter().map(|row| row.layout).collect(),
            panels: jobs.enumerate().map(panel).collect(),
        }
    }
}
