//! The edges of the graph, by the node that they leave.
//!
//! The first nodes are the steps. The others are *junctions*, which stand for an edge from each node that enters to
//! each that they lead on to, and so keep the edges linear in number.

use rayon::prelude::*;

use crate::report::Dependency;

#[derive(Clone, Copy)]
pub struct Edge {
    pub from: u32,
    pub to: u32,
    /// The place of its key among the graph's.
    pub key: u32,
    /// `None` if it leaves a junction.
    pub dependency: Option<Dependency>,
}

pub struct Edges {
    pub all: Vec<Edge>,
    /// Where those of each node begin, and where the last ones end.
    bounds: Vec<u32>,
}

impl Edges {
    pub fn new(mut all: Vec<Edge>, nodes: u32) -> Self {
        all.par_sort_unstable_by_key(|edge| (edge.from, edge.dependency, edge.to, edge.key));
        let mut bounds = vec![0; nodes as usize + 1];
        all.iter().for_each(|edge| bounds[edge.from as usize + 1] += 1);
        (1..bounds.len()).for_each(|node| bounds[node] += bounds[node - 1]);
        Self { all, bounds }
    }

    pub fn nodes(&self) -> u32 {
        self.bounds.len() as u32 - 1
    }

    pub fn leaving(&self, node: u32) -> &[Edge] {
        &self.all[self.bounds[node as usize] as usize..self.bounds[node as usize + 1] as usize]
    }
}
