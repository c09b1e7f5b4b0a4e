//! Stored code states, repair plans and solutions, with their checksums made valid, and then used.
#![no_main]

use lrrc::code::{Code, Kernel, RepairPlan, Solution, Transform};
use lrrc_fuzz::fnv;

/// Planning for more nodes is sound but slow, and would starve the fuzzer.
const MOST_NODES: usize = 6;

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let bytes = [body, &fnv(body)].concat();

    if let Ok(code) = Code::from_bytes(&bytes) {
        assert_eq!(Code::from_bytes(&code.to_bytes()).unwrap(), code);
        if code.layout().n() <= MOST_NODES {
            use_state(code);
        }
    }
    if let Ok(plan) = RepairPlan::from_bytes(&bytes) {
        assert_eq!(RepairPlan::from_bytes(&plan.to_bytes()).unwrap(), plan);
        (0..plan.sends().len()).for_each(|send| apply(&plan.helper_step(send, Kernel::best())));
        apply(&plan.newcomer_step(Kernel::best()));
    }
    if let Ok(solution) = Solution::from_bytes(&bytes) {
        assert_eq!(solution.to_bytes(), bytes);
        apply(&solution.transform(Kernel::best()));
    }
});

fn use_state(mut code: Code) {
    let first = Code::new(code.layout());
    let (mut one_way, mut other_way) = (code.clone(), first.clone());
    one_way.merge(&first).unwrap();
    other_way.merge(&code).unwrap();
    assert_eq!(one_way, other_way);
    apply(&code.encoder(Kernel::best()));

    let nodes = Vec::from_iter(code.layout().nodes());
    let node = code.weak_nodes().first().copied().unwrap_or(nodes[0]);
    if let Ok(plan) = code.plan_restore(node, &nodes) {
        assert_eq!(plan.matrix(), code.matrix(node));
    }
    if let Ok(plan) = code.plan_repair(node, &nodes)
        && code.record(&plan).is_ok()
    {
        assert_eq!(plan.matrix(), code.matrix(node));
        assert_eq!(Code::from_bytes(&code.to_bytes()).unwrap(), code);
    }
}

/// Any matrix takes zeros to zeros.
fn apply(transform: &Transform) {
    let mut outputs = vec![[1; 3]; transform.outputs()];
    let mut targets = Vec::from_iter(outputs.iter_mut().map(|output| &mut output[..]));
    let inputs = vec![&[0; 3][..]; transform.inputs()];
    transform.apply(&inputs, &mut targets).unwrap();
    assert!(outputs.iter().all(|output| *output == [0; 3]));
}
