//! `bench`. A busy machine makes it slower, so no test here asks for a speed.

use serde_json::{Value, json};

use crate::support::Sandbox;

fn number(of: &Value, key: &str) -> f64 {
    of[key].as_f64().unwrap()
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!(
        (found / expected - 1.0).abs() < 0.04,
        "{found} is not {expected}"
    );
}

fn nodes(layout: &Value, key: &str) -> Value {
    let nodes = layout["nodes"].as_array().unwrap().iter();
    nodes.map(|node| node[key].clone()).collect()
}

#[test]
fn it_measures_repair_traffic_in_memory_and_on_disk_and_cleans_up() {
    let sandbox = Sandbox::new();
    for (flags, moved) in [
        ("--layout mbr", 1.0),
        ("--layout msr:10+4", 4.0),
        ("--layout regen:9,6,7,4", 1.75),
        ("--layout msr:4+2 --without 6", 4.0),
        ("--layout rs:4+2 --dir .", 4.0),
        ("--layout msr:4+2 --dir .", 2.5),
        ("--layout mbr --dir . --without 1", 1.0),
    ] {
        let line = format!("bench --size 4M --threads 1 --json {flags}");
        let report = sandbox.unchanged("", || sandbox.ok(&line)).json();
        let figure = |key: &str| number(&report["layouts"][0], key);
        assert!(
            (figure("transferred_per_byte") / moved - 1.0).abs() < 0.02,
            "{report}"
        );
        let speeds = ["encode_gbps", "decode_gbps", "repair_gbps"].map(figure);
        assert!(speeds.iter().all(|&speed| speed > 0.0));
        assert_eq!(
            report["kernels"].as_array().unwrap().last().unwrap()["kernel"],
            "table"
        );
    }
}

#[test]
fn all_that_helpers_send_passes_the_link_and_never_faster_than_its_rate() {
    let sandbox = Sandbox::new();
    for place in ["", "--dir ."] {
        let layouts = "--layout exact --layout mbr --layout msr:4+2 --layout rs:4+2";
        let line = format!("bench --link 400Mbit --size 4M --json {layouts} {place}");
        let report = sandbox.unchanged("", || sandbox.ok(&line)).json();
        assert_eq!(report["link_bytes_per_second"], 5e7);
        for (index, moved) in [1.0, 1.0, 2.5, 4.0].into_iter().enumerate() {
            let layout = &report["layouts"][index];
            assert_eq!(nodes(layout, "node"), json!([1, 2, 3, 4, 5, 6]));
            assert_near(number(layout, "transferred_per_byte"), moved);
            let speed = 1e9 * number(layout, "repair_gbps");
            assert!(speed > 0.0 && speed * moved <= 5e7, "{layout}");
            assert_near(number(layout, "share_of_link"), speed / 5e7);
            assert_near(number(layout, "hours_for_10tb"), 1e13 / speed / 3600.0);
        }
        // A helper of `mbr` reads three packets to send one.
        assert_near(number(&report["layouts"][1], "read_per_byte"), 3.0);
    }
}

#[test]
fn an_unavailable_node_costs_the_papers_codes_nothing_and_msr_a_decode() {
    let layouts = "--layout exact --layout mbr --layout msr:4+2";
    let line = format!("bench --link 10Gbit --size 4M --without 3 --json {layouts}");
    let report = Sandbox::new().ok(&line).json();
    assert_eq!(report["without"], json!([3]));
    let expected = [(1.0, None), (1.0, None), (4.0, Some("full_decode"))];
    for (index, (moved, fallback)) in expected.into_iter().enumerate() {
        let layout = &report["layouts"][index];
        assert_eq!(nodes(layout, "node"), json!([1, 2, 4, 5, 6]));
        assert_eq!(nodes(layout, "fallback"), json!(vec![fallback; 5]));
        assert_near(number(layout, "transferred_per_byte"), moved);
    }
}

#[test]
fn default_layouts_that_cannot_go_without_the_nodes_are_left_out() {
    let ran = Sandbox::new().ok("bench --link 10Gbit --size 2M --without 7,8,9");
    ran.fits_80_columns();
    assert!(!ran.text().contains("exact"));
    ran.says("exact:6,3,2,1 has 6 nodes")
        .prints("10 Gbit/s, without nodes 7, 8, 9")
        .prints("\nrs:10+4")
        .prints("full decode");
}

#[test]
fn the_table_and_the_chart_hold_the_same_figures() {
    let sandbox = Sandbox::new();
    for (mode, key) in [("--link 80Mbit", "hours_for_10tb"), ("", "encode_gbps")] {
        let line = format!("bench --layout rs:2+1 --size 2M --csv --svg chart.svg {mode}");
        let ran = sandbox.ok(&line);
        let lines = Vec::from_iter(ran.text().lines());
        assert_eq!(lines.len(), 2);
        assert!(lines[0].starts_with("layout,bytes,") && lines[0].ends_with("cpu,kernel,threads"));
        assert!(lines[1].starts_with("rs:2+1,2097152,"));
        let mut fields = lines[0].split(',').zip(lines[1].split(','));
        let (_, figure) = fields.find(|(column, _)| *column == key).unwrap();
        let figure: f64 = figure.parse().unwrap();

        let chart = String::from_utf8(sandbox.read("chart.svg")).unwrap();
        assert!(chart.starts_with("<svg ") && chart.ends_with("</svg>\n"));
        assert!(chart.contains(">rs:2+1<"));
        let labels = chart.split(['<', '>']);
        let mut labels = labels.filter_map(|label| label.parse::<f64>().ok());
        // A speed may be drawn in MB/s.
        let is_shown = |label: f64| {
            [1.0, 1e3]
                .iter()
                .any(|unit| (label / unit / figure - 1.0).abs() < 0.01)
        };
        assert!(labels.any(is_shown), "no {figure} in {chart}");
    }
}

#[test]
fn a_slow_speed_is_not_printed_as_zero() {
    let sandbox = Sandbox::new();
    let ran = sandbox.ok("bench --layout rs:2+1 --layout regen:14,10,13,13 --size 1 --dir .");
    ran.fits_80_columns();
    let row = ran.text().lines().find(|line| line.starts_with("rs:2+1"));
    let speeds = row.unwrap().split_whitespace().skip(3).take(3);
    for speed in speeds {
        assert!(speed.parse::<f64>().unwrap() > 0.0, "{}", ran.text());
    }
    sandbox.write("file", "x");
    let summary = sandbox.ok("encode v file").says("B/s, kernel");
    assert!(!summary.stderr.contains("GB/s"), "{}", summary.stderr);
}

#[test]
fn what_cannot_be_measured_is_refused_before_anything_is_measured_or_written() {
    let sandbox = Sandbox::new();
    sandbox.write("old.svg", "kept");
    let refused = |script: &str, code: i32, cause: &str| {
        let ran = sandbox.unchanged("", || sandbox.shell(script));
        let ran = ran.exits(code).says(cause);
        assert_eq!(
            ran.stderr
                .lines()
                .filter(|line| line.starts_with("measuring"))
                .count(),
            0
        );
    };
    for (arguments, code, cause) in [
        ("--size 0", 2, "at least 1 byte"),
        ("--size 1T --svg new.svg", 2, "--dir"),
        ("--size 1T --link 1Gbit --svg old.svg", 2, "--dir"),
        ("--size 100M --layout rs:4+2 --layout rs:1+99", 2, "rs:1+99"),
        ("--size 1P --dir .", 4, "smaller --size"),
        ("--size 16383P --dir . --link 1Gbit", 4, "smaller --size"),
        ("--dir absent", 4, "absent"),
        ("--dir absent --link 1Gbit", 4, "absent"),
        ("--svg absent/chart.svg", 4, "absent/chart.svg"),
        ("--svg .", 4, "chart"),
        ("--svg -", 2, "name of a file"),
        ("--csv --json", 2, "one of them"),
        ("--link fast", 2, "400Mbit"),
        ("--layout exact --without 7", 2, "no node 7"),
        ("--layout rs:4+2 --without 1,2", 2, "loss of 2 nodes"),
        ("--without 15", 2, "--layout"),
    ] {
        refused(&format!("lrrc bench {arguments}"), code, cause);
    }
    refused("ulimit -f 1000; lrrc bench --dir .", 4, "ulimit -f");
    if cfg!(target_os = "linux") {
        let script = "ulimit -v 2000000; lrrc bench --threads 1 --layout exact --size 600M";
        refused(script, 4, "of memory");
    }
}
