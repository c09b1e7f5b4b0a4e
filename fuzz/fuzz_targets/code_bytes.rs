//! Layout strings, and code states, repair plans and solutions with their checksums made valid. What
//! parses is written back to the same. Nothing is planned: `code_state` does that.
#![no_main]

use lrrc::Layout;
use lrrc::code::{Code, RepairPlan, Solution};
use lrrc_fuzz::fnv;

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    if let Ok(text) = str::from_utf8(body) {
        let layout = text
            .parse::<Layout>()
            .unwrap_or_else(|error| error.nearby());
        assert_eq!(layout.to_string().parse::<Layout>().unwrap(), layout);
    }
    for bytes in [body, &[body, &fnv(body)].concat()] {
        if !is_large_state(bytes)
            && let Ok(code) = Code::from_bytes(bytes)
        {
            assert_eq!(code.to_bytes(), bytes);
        }
        if let Ok(plan) = RepairPlan::from_bytes(bytes) {
            assert_eq!(plan.to_bytes(), bytes);
            assert!(plan.sends().iter().all(|send| send.node() != plan.node()));
        }
        if let Ok(solution) = Solution::from_bytes(bytes) {
            assert_eq!(solution.to_bytes(), bytes);
        }
    }
});

/// Reading a state works out the first matrices of its layout, which is slow for many nodes.
fn is_large_state(bytes: &[u8]) -> bool {
    const STATE: u8 = 1;
    const MOST_NODES: u16 = 6;
    matches!(*bytes, [STATE, _kind, low, high, ..] if u16::from_le_bytes([low, high]) > MOST_NODES)
}
