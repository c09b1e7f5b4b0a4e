//! The figures as an SVG bar chart, with one panel for each packet size.

use crate::report::{Cell, mean_ratio, size};

/// JSON key, legend and colour. The colours differ in lightness too, for readers who see no hue.
const SERIES: [(&str, &str, &str); 4] = [
    ("lrrc", "lrrc", "#0b5cad"),
    ("fgf", "fgf", "#5bb8a6"),
    ("isal", "ISA-L", "#e0861a"),
    ("reed_solomon_erasure", "reed-solomon-erasure", "#b4bac2"),
];

const MARGIN: f64 = 24.0;
const HEADER: f64 = 104.0;
const PANEL_WIDTH: f64 = 432.0;
const PANEL_HEIGHT: f64 = 200.0;
const TALLEST_BAR: f64 = 128.0;
const BAR_WIDTH: f64 = 14.0;

/// `cells` must not be empty. The chart has its own background, so it reads on any page.
pub fn svg(cells: &[Cell]) -> String {
    let panels: Vec<_> = cells
        .chunk_by(|a, b| a.packet_bytes == b.packet_bytes)
        .collect();
    let width = 3.0 * MARGIN + 2.0 * PANEL_WIDTH;
    let height = HEADER + panels.len().div_ceil(2) as f64 * PANEL_HEIGHT;
    let title = format!(
        "lrrc runs at {:.2} times the speed of ISA-L and {:.2} times that of fgf",
        mean_ratio(cells, "lrrc", "isal"),
        mean_ratio(cells, "lrrc", "fgf"),
    );
    let method = format!(
        "GB/s of source bytes by shape (inputs to outputs). One thread of {}, kernel {}. Geometric means leave out 2 to 1.",
        cells[0].cpu, cells[0].kernel,
    );

    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' width='{width}' \
         role='img' font-family='Helvetica, Arial, sans-serif' font-size='12' fill='#1f2328'>\n\
         <title>{title}</title>\n\
         <rect width='{width}' height='{height}' rx='8' fill='#ffffff'/>\n"
    );
    svg += &text(MARGIN, 36.0, "font-size='18' font-weight='bold'", &title);
    svg += &text(MARGIN, 57.0, "fill='#59636e'", &method);
    for (n, (_, label, colour)) in SERIES.iter().enumerate() {
        let x = MARGIN + 80.0 * n as f64;
        svg += &rect(x, 72.0, 12.0, 12.0, colour);
        svg += &text(x + 17.0, 82.5, "", label);
    }
    for (n, cells) in panels.iter().enumerate() {
        let left = MARGIN + (n % 2) as f64 * (PANEL_WIDTH + MARGIN);
        svg += &panel(left, HEADER + (n / 2) as f64 * PANEL_HEIGHT, cells);
    }
    svg + "</svg>\n"
}

/// Bars start at zero. Each panel has its own scale, so each bar carries its figure.
fn panel(left: f64, top: f64, cells: &[Cell]) -> String {
    let speeds = cells
        .iter()
        .flat_map(|cell| SERIES.map(|(key, ..)| cell.gbps[key]));
    let scale = TALLEST_BAR / speeds.fold(f64::MIN_POSITIVE, f64::max);
    let base = top + 32.0 + TALLEST_BAR;
    let slot = PANEL_WIDTH / cells.len() as f64;
    let pitch = BAR_WIDTH + 2.0;

    let heading = format!("{} packets", size(cells[0].packet_bytes));
    let mut svg = text(
        left,
        top + 10.0,
        "font-size='13' font-weight='bold'",
        &heading,
    );
    for (n, cell) in cells.iter().enumerate() {
        let middle = left + (n as f64 + 0.5) * slot;
        for (s, (key, _, colour)) in SERIES.iter().enumerate() {
            let x = middle + (s as f64 - (SERIES.len() - 1) as f64 / 2.0) * pitch;
            let gbps = cell.gbps[*key];
            let figure = format!("{gbps:.0$}", usize::from(gbps < 9.95));
            svg += &rect(
                x - BAR_WIDTH / 2.0,
                base - gbps * scale,
                BAR_WIDTH,
                gbps * scale,
                colour,
            );
            svg += &text(
                x,
                base - gbps * scale - 3.0,
                "font-size='9' text-anchor='middle'",
                &figure,
            );
        }
        svg += &text(middle, base + 16.0, "text-anchor='middle'", &cell.shape());
    }
    svg + &rect(left, base, PANEL_WIDTH, 1.0, "#818b98")
}

fn rect(x: f64, y: f64, width: f64, height: f64, fill: &str) -> String {
    format!("<rect x='{x:.1}' y='{y:.1}' width='{width:.1}' height='{height:.1}' fill='{fill}'/>\n")
}

fn text(x: f64, y: f64, attributes: &str, content: &str) -> String {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x='{x:.1}' y='{y:.1}' {attributes}>{content}</text>\n")
}
