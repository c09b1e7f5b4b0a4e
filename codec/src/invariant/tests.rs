//! The paper's definitions, written out as it gives them, and the steps of its proof.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::*;

/// Small enough to try every order of the nodes.
const SMALL: [&str; 4] = ["4,3,2,0", "6,4,3,1", "6,5,4,0", "8,4,3,3"];

fn mbr(numbers: &str) -> Layout {
    format!("mbr:{numbers}").parse().unwrap()
}

fn orders(n: usize) -> Vec<Vec<usize>> {
    (0..n).fold(vec![Vec::new()], |shorter, node| {
        let insert = |order: &Vec<usize>, at| [&order[..at], &[node], &order[at..]].concat();
        shorter
            .iter()
            .flat_map(|order| (0..=node).map(move |at| insert(order, at)))
            .collect()
    })
}

fn b(layout: Layout, order: &[usize]) -> Vec<usize> {
    layout.scheme().fresh_packets_in(order).collect()
}

fn c(layout: Layout, order: &[usize]) -> Vec<usize> {
    let mut left = layout.file_packets();
    let truncate = |entry: usize| {
        let entry = entry.min(left);
        left -= entry;
        entry
    };
    b(layout, order).into_iter().map(truncate).collect()
}

fn descending(vector: &[usize]) -> Vec<usize> {
    let mut sorted = vector.to_vec();
    sorted.sort_by_key(|&entry| Reverse(entry));
    sorted
}

fn majorizes(a: &[usize], b: &[usize]) -> bool {
    let a = descending(a);
    let b = descending(b);
    (1..=a.len()).all(|m| a[..m].iter().sum::<usize>() >= b[..m].iter().sum())
}

/// Every non-increasing vector of n entries up to d that sums to M.
fn shapes(layout: Layout) -> Vec<Vec<usize>> {
    let mut shapes = vec![Vec::new()];
    for _ in 0..layout.n() {
        let grow = |shape: &Vec<usize>| {
            let most = *shape.last().unwrap_or(&layout.d());
            (0..=most)
                .map(|entry| [&shape[..], &[entry]].concat())
                .collect::<Vec<_>>()
        };
        shapes = shapes.iter().flat_map(grow).collect();
    }
    shapes.retain(|shape| shape.iter().sum::<usize>() == layout.file_packets());
    shapes
}

/// Each h that some order sorts and that this order's c majorizes.
fn h_by_definition(layout: Layout) -> BTreeSet<Vec<usize>> {
    let shapes = shapes(layout);
    let mut set = BTreeSet::new();
    for order in orders(layout.n()) {
        let c = c(layout, &order);
        for shape in shapes.iter().filter(|shape| majorizes(&c, shape)) {
            let mut h = vec![0; layout.n()];
            order
                .iter()
                .zip(shape)
                .for_each(|(&node, &entry)| h[node] = entry);
            set.insert(h);
        }
    }
    set
}

fn h_as_built(layout: Layout) -> Vec<Vec<usize>> {
    let widen = |h: &Selection| h[..layout.n()].iter().map(|&entry| entry.into()).collect();
    selections(layout, usize::MAX)
        .unwrap()
        .iter()
        .map(widen)
        .collect()
}

#[test]
fn the_worked_example_has_the_papers_b_and_c() {
    let order = [1, 2, 3, 0, 4, 5];
    assert_eq!(b(mbr("6,4,3,1"), &order), [3, 2, 2, 1, 0, 0]);
    assert_eq!(c(mbr("6,4,3,1"), &order), [3, 2, 2, 0, 0, 0]);
}

#[test]
fn h_has_the_known_sizes_and_field_bounds() {
    for (numbers, size, bound) in [
        ("4,3,2,0", 15, 480),
        ("6,3,3,1", 324, 34_992),
        ("6,4,3,1", 384, 48_384),
        ("6,5,4,0", 1_083, 311_904),
        ("8,4,3,3", 1_404, 202_176),
        ("8,5,5,1", 83_165, 53_225_600),
    ] {
        let layout = mbr(numbers);
        let found = h_as_built(layout).len();
        assert_eq!(found, size, "{layout}");
        assert_eq!(
            layout.n() * layout.d() * layout.file_packets() * found,
            bound,
            "{layout}"
        );
    }
}

#[test]
fn h_as_built_is_h_by_definition() {
    let up_to_six = [2, 4, 6].into_iter().flat_map(|n| {
        (1..n).flat_map(move |k| (1..n - 1).map(move |d| format!("{n},{k},{d},{}", n - d - 2)))
    });
    for numbers in up_to_six.chain(["8,4,3,3".to_owned()]) {
        let layout = mbr(&numbers);
        let mut built = h_as_built(layout);
        built.sort();
        assert_eq!(built, Vec::from_iter(h_by_definition(layout)), "{layout}");
    }
}

#[test]
fn lemma_2_b_and_c_never_increase() {
    for layout in SMALL.map(mbr) {
        for order in orders(layout.n()) {
            for vector in [b(layout, &order), c(layout, &order)] {
                assert_eq!(vector, descending(&vector), "{layout} {order:?}");
            }
        }
    }
}

#[test]
fn lemma_2_needs_families_of_two() {
    assert_eq!(b(mbr("6,3,2,1"), &[0, 1, 3, 2, 4, 5]), [2, 2, 0, 1, 0, 0]);
}

#[test]
fn claim_1_swapping_tied_neighbours_keeps_majorization() {
    for layout in SMALL.map(mbr) {
        let shapes = shapes(layout);
        for order in orders(layout.n()) {
            let before = c(layout, &order);
            for i in 1..layout.n() {
                let mut swapped = order.clone();
                swapped.swap(i - 1, i);
                let after = c(layout, &swapped);
                for h in shapes
                    .iter()
                    .filter(|h| before != after && h[i - 1] == h[i])
                {
                    assert!(
                        !majorizes(&before, h) || majorizes(&after, h),
                        "{layout} {order:?} {h:?}"
                    );
                }
            }
        }
    }
}

/// Procedure CONNECT, checking at each step that c(π) still majorizes h.
fn connect(layout: Layout, h: &[usize], lost: usize, helpers: &[usize]) -> Vec<usize> {
    let mut h = h.to_vec();
    let mut unused = helpers.to_vec();
    let mut order: Vec<_> = (0..layout.n()).collect();
    order.sort_by_key(|node| (Reverse(h[*node]), !helpers.contains(node)));
    while h[lost] > 0 {
        let candidates = order.iter().copied().filter(|node| unused.contains(node));
        let x = candidates.min_by_key(|&node| h[node]).unwrap();
        h[x] += 1;
        h[lost] -= 1;
        unused.retain(|&node| node != x);
        order.sort_by_key(|&node| Reverse(h[node]));
        assert!(
            majorizes(&c(layout, &order), &h),
            "{layout} {order:?} {h:?}"
        );
    }
    h
}

#[test]
fn connect_moves_the_lost_nodes_share_to_its_helpers_within_h() {
    for layout in SMALL.map(mbr) {
        let n = layout.n();
        let set = BTreeSet::from_iter(h_as_built(layout));
        for lost in 0..n {
            for mask in (0..1u32 << n).filter(|mask| mask.count_ones() as usize == layout.d()) {
                let helpers: Vec<_> = (0..n).filter(|node| mask >> node & 1 == 1).collect();
                if !helpers
                    .iter()
                    .all(|&helper| layout.scheme().may_help(helper, lost))
                {
                    continue;
                }
                for h in &set {
                    let connected = connect(layout, h, lost, &helpers);
                    assert!(
                        set.contains(&connected),
                        "{layout} {h:?} {lost} {helpers:?}"
                    );
                    let raised = helpers
                        .iter()
                        .filter(|&&x| connected[x] == h[x] + 1)
                        .count();
                    assert_eq!((connected[lost], raised), (0, h[lost]));
                }
            }
        }
    }
}
