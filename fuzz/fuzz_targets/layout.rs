//! Layout strings: a refusal says why, and a layout that exists keeps its own rules.
#![no_main]

use lrrc::Layout;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match text.parse::<Layout>() {
        Ok(layout) => check(layout),
        Err(error) => {
            assert!(!error.rule().is_empty());
            check(error.nearby());
        }
    }
});

fn check(layout: Layout) {
    assert_eq!(layout.to_string().parse::<Layout>().unwrap(), layout);
    let (n, k) = (layout.n(), layout.k());
    assert!(1 <= k && k < n && n <= 256);
    assert!((layout.node_packets()..=k * layout.node_packets()).contains(&layout.file_packets()));
    assert!(layout.file_packets() <= 256 && layout.node_packets() <= 32);
    let cost = layout.repair_cost();
    assert!(1.0 <= cost.moved && cost.moved <= cost.read);
    assert!(cost.moved <= layout.repair_packets() as f64 / layout.node_packets() as f64);
    // A write can bear one more loss, and any two writes share a node.
    assert!(layout.max_away() < n - k && 2 * layout.max_away() < n);
    assert_eq!(layout.families().concat(), Vec::from_iter(layout.nodes()));
    for node in layout.nodes() {
        let helpers = layout.possible_helpers(node);
        assert!(helpers.len() >= layout.d() && !helpers.contains(&node));
    }
}
