//! The parity checks that define `msr`, and the points that make any k nodes decode.

use crate::classes::{Class, Classes};
use crate::field::powers;
use crate::layout::Layout;
use crate::span::Basis;

/// A stored packet in a check, with its point λ.
#[derive(Clone, Copy)]
pub(super) struct Term {
    /// α times the node's index, plus the packet's own z.
    pub packet: usize,
    pub point: u8,
}

/// For each z a *group* of terms, over which λᵖ times the packet sums to zero for every p below m.
/// The points of a group differ, so it gives any m of its packets from the others.
pub(super) struct Checks {
    pub m: usize,
    pub groups: Vec<Vec<Term>>,
}

struct Node {
    class: Class,
    /// λ for each value of the node's digit.
    points: Vec<u8>,
}

impl Checks {
    pub(super) fn of(layout: Layout) -> Self {
        let m = layout.n() - layout.k();
        let nodes = choose_points(Classes::new(layout.k(), m), layout.n(), m);
        Self::new(&nodes, m, layout.node_packets())
    }

    fn new(nodes: &[Node], m: usize, node_packets: usize) -> Self {
        let mut groups = vec![Vec::new(); node_packets];
        for (z, group) in groups.iter_mut().enumerate() {
            for (index, Node { class, points }) in nodes.iter().enumerate() {
                let digit = z / class.place % m;
                let with_digit = |value: usize| Term {
                    packet: index * node_packets + z - digit * class.place + value * class.place,
                    point: points[value],
                };
                if digit == class.value {
                    group.extend((0..m).map(with_digit));
                } else {
                    group.push(with_digit(digit));
                }
            }
        }
        Self { m, groups }
    }
}

/// Gives each node in turn m consecutive points from the powers of 2 that are still free: the first
/// with which it decodes together with the earlier nodes of its digit.
fn choose_points(classes: Classes, n: usize, m: usize) -> Vec<Node> {
    let mut free = Vec::from_iter(powers(2).take(255));
    let mut nodes: Vec<Node> = Vec::new();
    for index in 0..n {
        let class = classes.of(index);
        let earlier = Vec::from_iter(nodes.iter().filter(|node| node.class.place == class.place));
        let passes = |points: &[u8]| {
            let points = points.to_vec();
            all_decode(&mut vec![&Node { class, points }], &earlier, m)
        };
        let start = free.windows(m).position(passes);
        let start = start.expect("each of the 57 layouts finds its points");
        let points = free.drain(start..start + m).collect();
        nodes.push(Node { class, points });
    }
    nodes
}

/// Whether `set` is invertible, also with any of the `others` added, up to m nodes in all.
fn all_decode<'a>(set: &mut Vec<&'a Node>, others: &[&'a Node], m: usize) -> bool {
    if !is_invertible(set, m) {
        return false;
    }
    if set.len() == m {
        return true;
    }
    (0..others.len()).all(|next| {
        set.push(others[next]);
        let decodes = all_decode(set, &others[next + 1..], m);
        set.pop();
        decodes
    })
}

/// Whether the checks with p below s determine a `set` of s nodes that share a digit, in a code
/// that has no other digit.
fn is_invertible(set: &[&Node], m: usize) -> bool {
    let on_first_digit = |node: &&Node| Node {
        class: Class {
            place: 1,
            ..node.class
        },
        points: node.points.clone(),
    };
    let nodes = Vec::from_iter(set.iter().map(on_first_digit));
    let size = nodes.len() * m;
    let mut basis = Basis::new(size, 0);
    Checks::new(&nodes, m, m).groups.iter().all(|group| {
        let mut rows = vec![0; nodes.len() * size];
        for term in group {
            for (row, power) in rows.chunks_exact_mut(size).zip(powers(term.point)) {
                row[term.packet] = power;
            }
        }
        rows.chunks_exact_mut(size).all(|row| basis.insert(row))
    })
}
