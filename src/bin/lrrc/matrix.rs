//! Matrices over GF(2⁸) as people read them: side by side where they fit, and cut where not.

use std::io::{self, Write};

use lrrc::code::CodingMatrix;

use crate::text::WIDTH;

/// As many as fit a line, with their brackets.
const MOST_COLUMNS: usize = 16;
const GAP: usize = 3;

/// The rows of Q as the paper writes it: one for each packet of the stripe.
pub fn rows(matrix: &CodingMatrix) -> Vec<Vec<u8>> {
    transpose(&Vec::from_iter(matrix.columns()))
}

pub fn transpose(columns: &[impl AsRef<[u8]>]) -> Vec<Vec<u8>> {
    let height = columns.first().map_or(0, |column| column.as_ref().len());
    let row = |row: usize| columns.iter().map(|column| column.as_ref()[row]).collect();
    (0..height).map(row).collect()
}

/// Writes matrices, each given as its title and its rows. An empty line comes before each band.
pub fn write(out: &mut dyn Write, matrices: &[(String, Vec<Vec<u8>>)]) -> io::Result<()> {
    let mut band: Vec<Block> = Vec::new();
    for block in matrices.iter().flat_map(|(title, rows)| cut(title, rows)) {
        let taken: usize = band.iter().map(|block| block.width() + GAP).sum();
        if taken + block.width() > WIDTH {
            write_band(out, &std::mem::take(&mut band))?;
        }
        band.push(block);
    }
    write_band(out, &band)
}

/// A title, and under it some columns of a matrix.
struct Block {
    lines: Vec<String>,
}

impl Block {
    fn width(&self) -> usize {
        let widths = self.lines.iter().map(|line| line.chars().count());
        widths.max().unwrap_or(0)
    }
}

fn cut(title: &str, rows: &[Vec<u8>]) -> Vec<Block> {
    let columns = rows.first().map_or(0, Vec::len);
    let block = |first: usize| {
        let end = columns.min(first + MOST_COLUMNS);
        let heading = if columns > MOST_COLUMNS {
            format!("{title}, columns {}-{end} of {columns}", first + 1)
        } else {
            title.to_owned()
        };
        let mut lines = vec![heading];
        for row in rows {
            let entries = row[first..end].iter().map(|entry| format!("{entry:3} "));
            lines.push(format!("[ {}]", String::from_iter(entries)));
        }
        Block { lines }
    };
    (0..columns).step_by(MOST_COLUMNS).map(block).collect()
}

fn write_band(out: &mut dyn Write, band: &[Block]) -> io::Result<()> {
    writeln!(out)?;
    let widths = Vec::from_iter(band.iter().map(|block| block.width() + GAP));
    let height = band.iter().map(|block| block.lines.len()).max();
    for line in 0..height.unwrap_or(0) {
        let cells = band.iter().zip(&widths).map(|(block, &width)| {
            let cell = block.lines.get(line).map_or("", String::as_str);
            format!("{cell:width$}")
        });
        writeln!(out, "{}", String::from_iter(cells).trim_end())?;
    }
    Ok(())
}
