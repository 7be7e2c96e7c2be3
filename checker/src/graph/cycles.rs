//! Finds a short cycle of the gravest kind that the graph has, and the accesses that prove its edges.

use std::collections::VecDeque;

use hashbrown::HashMap;
use itertools::Itertools;

use super::edges::{Edge, Edges};
use super::steps::{Steps, Touch};
use super::{Anomaly, NONE, components};
use crate::budget::Spent;
use crate::history::History;
use crate::history::access::Access;
use crate::limits::CYCLE_WORK;
use crate::report::Dependency::{self, ReadWrite, RealTime, WriteRead, WriteWrite};
use crate::report::{Kind, Link};
use crate::search::Context;

struct Finder<'a> {
    steps: &'a Steps<'a>,
    edges: Edges,
    /// The edges that paths have been sought along.
    work: usize,
}

pub fn find(
    steps: &Steps,
    edges: Edges,
    Context { history, budget, .. }: Context,
) -> Result<Option<Anomaly>, Spent> {
    budget.check_before(steps.all.len() * 3 * size_of::<Edge>())?;
    let edges = with_real_time(steps, edges, history);
    let all = components::find(&edges, |_| true);
    let (nodes, mut cyclic) = (edges.nodes(), edges.all);
    cyclic.retain(|edge| all[edge.from as usize] == all[edge.to as usize]);
    if cyclic.is_empty() {
        return Ok(None);
    }
    let mut finder = Finder { steps, edges: Edges::new(cyclic, nodes), work: 0 };
    for most in [WriteWrite, WriteRead, ReadWrite, RealTime] {
        budget.check()?;
        if let Some(cycle) = finder.cycle(most) {
            return Ok(Some(describe(steps, &cycle)));
        }
    }
    Ok(None)
}

/// Adds a chain of junctions, one for the end of each step. It leaves out the steps that stand for no call, such as
/// the events of a watch, whose violations have other names.
fn with_real_time(steps: &Steps, edges: Edges, history: &History) -> Edges {
    let is_call = |step: u32| {
        history
            .operations
            .get(steps.access(steps.touches(step)[0]).operation as usize)
            .is_some_and(|op| op.is_call())
    };
    let is_kept =
        (0..edges.nodes()).map(|node| node as usize >= steps.all.len() || is_call(node)).collect_vec();
    let (first, mut all) = (edges.nodes(), edges.all);
    all.retain(|edge| is_kept[edge.from as usize] && is_kept[edge.to as usize]);
    let calls =
        || steps.certain().filter(|&step| is_kept[step as usize] && !steps.all[step as usize].negated);
    let ends = calls().map(|step| (steps.all[step as usize].end, step)).sorted_unstable().collect_vec();
    let edge = |from, to, dependency| Edge { from, to, key: NONE, dependency };
    for (junction, &(_, step)) in (first..).zip(&ends) {
        all.push(edge(step, junction, Some(RealTime)));
        all.extend((junction > first).then(|| edge(junction - 1, junction, None)));
        let ended = ends.partition_point(|other| other.0 < steps.all[step as usize].start) as u32;
        all.extend(ended.checked_sub(1).map(|last| edge(first + last, step, None)));
    }
    Edges::new(all, first + ends.len() as u32)
}

fn length(path: &[Edge]) -> usize {
    path.iter().filter(|edge| edge.dependency.is_some()).count()
}

impl Finder<'_> {
    /// An early cycle of dependencies up to `most`, where there is none of lesser ones alone.
    fn cycle(&mut self, most: Dependency) -> Option<Vec<Edge>> {
        let components = components::find(&self.edges, |edge| edge.dependency <= Some(most));
        let is_inside = |edge: &Edge| {
            edge.dependency <= Some(most) && components[edge.from as usize] == components[edge.to as usize]
        };
        let mut closing = self
            .edges
            .all
            .iter()
            .filter(|e| e.dependency == Some(most) && is_inside(e))
            .copied()
            .collect_vec();
        closing.sort_by_key(|edge| self.steps.all[edge.from as usize].end);
        let first = *closing.first()?;
        if most == ReadWrite {
            let is_lesser = |edge: &Edge| edge.dependency < Some(ReadWrite);
            let order = components::find(&self.edges, is_lesser);
            for &last in &closing {
                let may_reach = |edge: &Edge| order[edge.to as usize] >= order[last.from as usize];
                let found = self.close(last, |edge| is_lesser(edge) && is_inside(edge) && may_reach(edge));
                if found.is_some() {
                    return found;
                } else if self.work > CYCLE_WORK {
                    break;
                }
            }
        }
        // The edge that is at fault is on every cycle here, and the shortest cycle through it is the plainest.
        let (mut best, limit) = (self.close(first, is_inside)?, self.work + CYCLE_WORK);
        for last in best.clone().into_iter().filter(|edge| edge.dependency.is_some()) {
            if self.work > limit || length(&best) == 2 {
                break;
            }
            best = self.close(last, is_inside).filter(|other| length(other) < length(&best)).unwrap_or(best);
        }
        Some(best)
    }

    /// The cycle with the fewest steps that begins with `first`, and goes on by `allowed` edges.
    fn close(&mut self, first: Edge, allowed: impl Fn(&Edge) -> bool) -> Option<Vec<Edge>> {
        let (mut entered_by, mut queue) = (HashMap::new(), VecDeque::from([first]));
        while let Some(edge) = queue.pop_front() {
            if entered_by.try_insert(edge.to, edge).is_err() {
                continue;
            } else if edge.to == first.from {
                let before = |edge: &Edge| (edge.to != first.to).then(|| entered_by[&edge.from]);
                let mut cycle = std::iter::successors(Some(edge), before).collect_vec();
                cycle.reverse();
                return Some(cycle);
            }
            let leaving = self.edges.leaving(edge.to);
            self.work += 1 + leaving.len();
            for &next in leaving.iter().filter(|next| allowed(next)) {
                if next.dependency.is_some() { queue.push_back(next) } else { queue.push_front(next) }
            }
        }
        None
    }
}

fn describe(steps: &Steps, cycle: &[Edge]) -> Anomaly {
    let leaving_steps = cycle.iter().filter_map(|edge| Some((edge.from, edge.key, edge.dependency?)));
    let mut hops = leaving_steps.collect_vec();
    let earliest = hops.iter().position_min_by_key(|hop| steps.all[hop.0 as usize].start).unwrap_or(0);
    hops.rotate_left(earliest);
    let operation = |step| steps.access(steps.touches(step)[0]).operation;
    let (mut links, mut witness) = (Vec::new(), Vec::new());
    for (&(from, key, dependency), &(to, ..)) in hops.iter().circular_tuple_windows() {
        let id = steps.keys.get(key as usize).map(|key| key.id);
        links.push(Link { from: operation(from), to: operation(to), dependency, key: id });
        [from, to].into_iter().for_each(|step| add_evidence(steps, step, key, &mut witness));
    }
    let count = |wanted| hops.iter().filter(|hop| hop.2 == wanted).count();
    let (kind, detail) = match (count(RealTime), count(ReadWrite), count(WriteRead)) {
        (1.., ..) => (Kind::RealTime, "a call took effect before one that had ended when it began"),
        (_, 0, 0) => (Kind::G0, "a cycle of writes"),
        (_, 0, _) => (Kind::G1c, "a cycle of writes and reads of them"),
        (_, 1, _) => (Kind::GSingle, "a cycle in which one read missed a write"),
        // Whichever of the two wrote first, the other overwrote it unseen.
        _ if hops.len() == 2 && hops[0].1 == hops[1].1 => {
            (Kind::GSingle, "one of two updates of a key was lost")
        }
        _ => (Kind::G2, "a cycle in which several reads missed a write"),
    };
    Anomaly { kind, detail, witness, cycle: links }
}

/// A step's accesses to a key, the writes that they saw, and the reads that place those writes.
fn add_evidence(steps: &Steps, step: u32, key: u32, witness: &mut Vec<Access>) {
    for &touch in steps.touches(step).iter().filter(|touch| touch.key == key) {
        witness.push(*steps.access(touch));
        if let Some(write) = steps.source(touch) {
            let at = steps.keys[key as usize].states.all[steps.state(write) as usize].shown_by;
            let shown_by = (at != NONE).then_some(Touch { key, at });
            witness.extend(shown_by.into_iter().chain([write]).map(|touch| *steps.access(touch)));
        }
    }
    let seen_by = |step: &u32| steps.seen_by.get(step).copied();
    let tests = std::iter::successors(seen_by(&step), |&test| seen_by(&steps.step_of(test)));
    witness.extend(tests.map(|test| *steps.access(test)));
}
