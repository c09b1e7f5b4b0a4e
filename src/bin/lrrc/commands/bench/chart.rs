//! Bar charts in SVG: a row for each layout, and panels side by side. Every bar starts at zero and
//! carries its figure, so there are no axes to read.

use lrrc::Layout;

use crate::{text, units};

const WIDTH: f64 = 800.0;
const MARGIN: f64 = 24.0;
const SPACE_RIGHT: f64 = 196.0;
const LOSSES_RIGHT: f64 = 250.0;
const PANELS_LEFT: f64 = 272.0;
/// Kept free beside the longest bar, for its figure.
const FIGURE_WIDTH: f64 = 58.0;
const ROW: f64 = 28.0;
const BAR: f64 = 18.0;
/// The characters that fit a line of the title, and of a note.
const TITLE_CHARACTERS: usize = 72;
const NOTE_CHARACTERS: usize = 115;

const CHEAP_REPAIR: &str = "#0b5cad";
const REED_SOLOMON: &str = "#9aa4ae";
const FAINT: &str = "fill='#59636e'";

pub struct Chart {
    pub title: String,
    /// Small print under the bars.
    pub notes: Vec<String>,
    pub layouts: Vec<Layout>,
    pub panels: Vec<Panel>,
}

pub struct Panel {
    pub title: String,
    /// One for each layout.
    pub values: Vec<f64>,
    pub limit: Option<Limit>,
}

/// A value that no bar can pass, drawn as a line.
pub struct Limit {
    pub value: f64,
    pub name: &'static str,
}

impl Chart {
    pub fn to_svg(&self) -> String {
        let mut svg = Svg::default();
        let mut y = 12.0;
        for line in text::wrap(&self.title, TITLE_CHARACTERS).lines() {
            y += 24.0;
            svg.text(MARGIN, y, "font-size='18' font-weight='bold'", line.trim());
        }
        let top = y + 44.0;
        self.draw_layouts(&mut svg, top);
        let width = (WIDTH - PANELS_LEFT - MARGIN / 2.0) / self.panels.len() as f64;
        for (index, panel) in self.panels.iter().enumerate() {
            let left = PANELS_LEFT + index as f64 * width;
            self.draw_panel(&mut svg, panel, left, top, width - FIGURE_WIDTH);
        }

        y = top + ROW * self.layouts.len() as f64 + 20.0;
        for (left, colour, name) in [
            (MARGIN, CHEAP_REPAIR, "regenerating codes"),
            (MARGIN + 150.0, REED_SOLOMON, "Reed-Solomon"),
        ] {
            svg.rectangle(left, y - 10.0, 11.0, 11.0, colour);
            svg.text(left + 16.0, y, &format!("font-size='12' {FAINT}"), name);
        }
        y += 6.0;
        for line in text::wrap(&self.notes.join("\n"), NOTE_CHARACTERS).lines() {
            y += 17.0;
            svg.text(MARGIN, y, &format!("font-size='12' {FAINT}"), line.trim());
        }
        svg.finish(&self.title, y + 18.0)
    }

    fn draw_layouts(&self, svg: &mut Svg, top: f64) {
        let heading = "font-weight='bold' text-anchor='end'";
        svg.text(MARGIN, top - 10.0, "font-weight='bold'", "Layout");
        svg.text(SPACE_RIGHT, top - 10.0, heading, "Space");
        svg.text(LOSSES_RIGHT, top - 10.0, heading, "Losses");
        let number = format!("text-anchor='end' {FAINT}");
        for (row, layout) in self.layouts.iter().enumerate() {
            let y = baseline(top, row);
            let losses = layout.n() - layout.k();
            svg.text(MARGIN, y, "", &layout.to_string());
            svg.text(
                SPACE_RIGHT,
                y,
                &number,
                &format!("{:.2}x", layout.overhead()),
            );
            svg.text(LOSSES_RIGHT, y, &number, &losses.to_string());
        }
    }

    fn draw_panel(&self, svg: &mut Svg, panel: &Panel, left: f64, top: f64, longest: f64) {
        svg.text(left, top - 10.0, "font-weight='bold'", &panel.title);
        let limit = panel.limit.as_ref().map_or(0.0, |limit| limit.value);
        let most = panel.values.iter().copied().fold(limit, f64::max);
        if let Some(limit) = &panel.limit {
            let x = left + longest * limit.value / most;
            let bottom = top + ROW * self.layouts.len() as f64;
            svg.dashed_line(x, top, bottom + 4.0);
            let style = format!("font-size='12' text-anchor='middle' {FAINT}");
            let words = format!("{}: {}", limit.name, units::figure(limit.value));
            svg.text(x, bottom + 20.0, &style, &words);
        }
        for (row, (layout, &value)) in self.layouts.iter().zip(&panel.values).enumerate() {
            let length = (longest * value / most).max(1.0);
            let colour = if layout.to_string().starts_with("rs:") {
                REED_SOLOMON
            } else {
                CHEAP_REPAIR
            };
            let y = top + ROW * row as f64 + (ROW - BAR) / 2.0;
            let figure = units::figure(value);
            // The limit's line does not run through the figure.
            svg.rectangle(
                left + length,
                y,
                8.0 * figure.len() as f64 + 6.0,
                BAR,
                "#ffffff",
            );
            svg.rectangle(left, y, length, BAR, colour);
            svg.text(left + length + 6.0, baseline(top, row), "", &figure);
        }
    }
}

fn baseline(top: f64, row: usize) -> f64 {
    top + ROW * (row as f64 + 0.5) + 4.5
}

/// The elements drawn so far.
#[derive(Default)]
struct Svg(String);

impl Svg {
    fn text(&mut self, x: f64, y: f64, style: &str, words: &str) {
        let words = escape(words);
        self.0 += &format!("<text x='{x:.1}' y='{y:.1}' {style}>{words}</text>\n");
    }

    fn rectangle(&mut self, x: f64, y: f64, width: f64, height: f64, colour: &str) {
        self.0 += &format!(
            "<rect x='{x:.1}' y='{y:.1}' width='{width:.1}' height='{height}' fill='{colour}'/>\n"
        );
    }

    fn dashed_line(&mut self, x: f64, top: f64, bottom: f64) {
        self.0 += &format!(
            "<path d='M{x:.1} {top}V{bottom}' stroke='#59636e' stroke-dasharray='4 3'/>\n"
        );
    }

    fn finish(self, title: &str, height: f64) -> String {
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}' \
             width='{WIDTH}' height='{height}' role='img' \
             font-family='Helvetica, Arial, sans-serif' font-size='13' fill='#1f2328'>\n\
             <title>{}</title>\n\
             <rect width='{WIDTH}' height='{height}' rx='8' fill='#ffffff'/>\n{}</svg>\n",
            escape(title),
            self.0
        )
    }
}

fn escape(words: &str) -> String {
    let words = text::printable(words).replace('&', "&amp;");
    words.replace('<', "&lt;").replace('>', "&gt;")
}
