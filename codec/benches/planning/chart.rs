//! The chart of docs/layouts.md: space against repair traffic, where any 4 of 14 nodes may be lost.

use lrrc_code::Layout;

use crate::support::layout;

const LEFT: f64 = 64.0;
const RIGHT: f64 = 700.0;
const TOP: f64 = 80.0;
const BOTTOM: f64 = 370.0;
const OURS: &str = "#0b5cad";
const CURVE: &str = "#1a7f6b";
const OTHERS: &str = "#59636e";

/// Bytes stored for each byte of data, and bytes moved for each byte rebuilt.
type Point = (f64, f64);

fn point(layout: Layout) -> Point {
    (layout.overhead(), layout.repair_cost().moved)
}

/// Both axes are logarithmic.
fn place((space, moved): Point) -> (f64, f64) {
    let share = |value: f64, least: f64, most: f64| (value / least).log(most / least);
    let x = LEFT + (RIGHT - LEFT) * share(space, 1.1, 5.6);
    let y = BOTTOM - (BOTTOM - TOP) * share(moved, 0.85, 11.5);
    (x.round(), y.round())
}

fn text((x, y): (f64, f64), style: &str, words: &str) {
    println!("<text x='{x}' y='{y}' {style}>{words}</text>");
}

fn dot(point: Point, radius: f64, style: &str) {
    let (x, y) = place(point);
    println!("<circle cx='{x}' cy='{y}' r='{radius}' {style}/>");
}

fn label(point: Point, (right, down): (f64, f64), colour: &str, words: &str) {
    let (x, y) = place(point);
    let anchor = if right < 0.0 { "end" } else { "start" };
    let style = format!("fill='{colour}' text-anchor='{anchor}'");
    text((x + right, y + down), &style, words);
}

fn axes() {
    for space in [1.2, 1.4, 1.7, 2.0, 2.5, 3.0, 4.0, 5.0] {
        let (x, _) = place((space, 1.0));
        println!("<path d='M{x} {TOP}V{BOTTOM}' stroke='#e6e9ed'/>");
        text(
            (x, BOTTOM + 16.0),
            "text-anchor='middle'",
            &format!("{space}x"),
        );
    }
    for moved in [1.0, 2.0, 3.0, 5.0, 10.0] {
        let (_, y) = place((2.0, moved));
        println!("<path d='M{LEFT} {y}H{RIGHT}' stroke='#e6e9ed'/>");
        text(
            (LEFT - 8.0, y + 4.0),
            "text-anchor='end'",
            &moved.to_string(),
        );
    }
    let centred = "text-anchor='middle'";
    text(
        ((LEFT + RIGHT) / 2.0, BOTTOM + 38.0),
        centred,
        "bytes stored for each byte of data",
    );
    let upright = format!("{centred} transform='rotate(-90)'");
    text(
        (-(TOP + BOTTOM) / 2.0, 26.0),
        &upright,
        "bytes moved for each byte rebuilt",
    );
}

/// Writes the SVG to standard output.
pub fn print() {
    let title = "Cheap repair needs no more space than Reed-Solomon";
    println!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 724 424' width='724' role='img' \
         font-family='Helvetica, Arial, sans-serif' font-size='13' fill='#1f2328'>\n\
         <title>{title}</title>\n<rect width='724' height='424' rx='8' fill='#ffffff'/>"
    );
    text((24.0, 34.0), "font-size='18' font-weight='bold'", title);
    let scope = "Any 4 nodes may be lost, of 14 or of 5 copies. Lower and further left is better.";
    text((24.0, 56.0), &format!("fill='{OTHERS}'"), scope);
    axes();

    let curve = Vec::from_iter((4..=13).map(|a| point(layout(&format!("regen:14,10,13,{a}")))));
    let corners = curve.iter().map(|&point| place(point));
    let corners = Vec::from_iter(corners.map(|(x, y)| format!("{x},{y}"))).join(" ");
    println!("<polyline points='{corners}' fill='none' stroke='{CURVE}' stroke-width='2'/>");
    for &point in &curve {
        dot(point, 3.5, &format!("fill='{CURVE}'"));
    }
    label(
        curve[2],
        (12.0, 0.0),
        CURVE,
        "regen:14,10,13,a from a = 4 to 13, on ssh hosts",
    );

    for (name, offset, colour, words) in [
        ("rs:10+4", (12.0, 16.0), OTHERS, "Reed-Solomon, rs:10+4"),
        ("rs:1+4", (-4.0, -12.0), OTHERS, "5 copies"),
        ("msr:10+4", (12.0, 0.0), OURS, "msr:10+4, on any nodes"),
        ("exact:14,9,5,2", (4.0, -12.0), OURS, "exact:14,9,5,2"),
    ] {
        dot(point(layout(name)), 5.0, &format!("fill='{colour}'"));
        label(point(layout(name)), offset, colour, words);
    }
    // Clay codes meet the cut-set bound, (n − 1)/m.
    let clay = (14.0 / 10.0, 13.0 / 4.0);
    dot(
        clay,
        7.0,
        &format!("fill='none' stroke='{OTHERS}' stroke-width='2'"),
    );
    label(clay, (-12.0, 4.0), OTHERS, "Clay");
    println!("</svg>");
}
