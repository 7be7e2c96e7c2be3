//! Strongly connected components (Tarjan), with a stack of its own since paths can be millions long.

use super::NONE;
use super::edges::{Edge, Edges};

/// The component of each node, by the edges that are `allowed`. None of those leads to a higher number.
pub fn find(edges: &Edges, allowed: impl Fn(&Edge) -> bool) -> Vec<u32> {
    let nodes = edges.nodes() as usize;
    // When each node was reached, and the earliest open node that it is known to reach.
    let (mut reached, mut lowest, mut components) = (vec![NONE; nodes], vec![NONE; nodes], vec![NONE; nodes]);
    let (mut path, mut open, mut clock, mut count) = (Vec::new(), Vec::new(), 0, 0);
    for root in 0..nodes {
        path.extend((reached[root] == NONE).then_some((root, 0)));
        while let Some(&mut (node, ref mut tried)) = path.last_mut() {
            if reached[node] == NONE {
                (reached[node], lowest[node], clock) = (clock, clock, clock + 1);
                open.push(node);
            }
            let Some(edge) = edges.leaving(node as u32).get(*tried) else {
                if lowest[node] == reached[node] {
                    let first = open.partition_point(|&other| reached[other] < reached[node]);
                    open.drain(first..).for_each(|member| components[member] = count);
                    count += 1;
                }
                path.pop();
                continue;
            };
            let next = edge.to as usize;
            if allowed(edge) && reached[next] == NONE {
                path.push((next, 0));
                continue;
            }
            if allowed(edge) && components[next] == NONE {
                lowest[node] = lowest[node].min(lowest[next]);
            }
            *tried += 1;
        }
    }
    components
}
