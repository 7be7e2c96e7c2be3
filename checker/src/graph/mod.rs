//! Decides keys that transactions touch by their graph of dependencies (Adya; Kingsbury and Alvaro's Elle).
//!
//! [`states`] and [`lists`] find which write each read saw, and [`dependencies`] draws the edges that every
//! linearization must respect. So a cycle ([`cycles`]) proves a violation. The edges may be too few, so the lack of a
//! cycle proves nothing: only an order that [`schedule`] has replayed passes. The rest is left to the search.

mod components;
mod cycles;
mod dependencies;
mod dirty;
mod edges;
mod lists;
mod schedule;
mod states;
mod steps;

use hashbrown::HashSet;
use rayon::prelude::*;

use crate::budget::Spent;
use crate::history::KeyId;
use crate::history::access::Access;
use crate::limits::GRAPH_ACCESSES;
use crate::report::{Kind, Link};
use crate::search::Context;
use dirty::Unwritten;
use steps::Steps;

const NONE: u32 = u32::MAX;
/// About what the steps, states and edges take for each access.
const BYTES_PER_ACCESS: usize = 80;

pub struct Anomaly {
    pub kind: Kind,
    pub detail: &'static str,
    /// The accesses that conflict, and those that show the order of their writes.
    pub witness: Vec<Access>,
    /// Empty for a dirty read, and for incompatible ones.
    pub cycle: Vec<Link>,
}

pub enum Outcome {
    Linearizable,
    Violation(Anomaly),
}

/// Decides what it can of the `groups`, and of the keys that are in none.
pub fn check(groups: &[Vec<KeyId>], context: Context) -> Vec<(Vec<KeyId>, Outcome)> {
    let Context { history, registers, .. } = context;
    if !history.batches.iter().any(|batch| batch.form.is_txn()) {
        return Vec::new();
    }
    let grouped: HashSet<_> = groups.iter().flatten().collect();
    let singles = (0..registers.len() as KeyId).filter(|key| !grouped.contains(key)).map(|key| vec![key]);
    let has_txns = |keys: &Vec<KeyId>| {
        keys.iter().flat_map(|&key| &registers[key as usize].accesses).any(|a| history.is_txn(a.operation))
    };
    let units: Vec<_> = groups.iter().cloned().chain(singles).filter(has_txns).collect();
    let (outcomes, unwritten): (Vec<_>, Vec<_>) =
        units.par_iter().map(|keys| decide(keys, context).unwrap_or_default()).unzip();
    let dirty = dirty::find(history, &unwritten);
    let outcomes =
        dirty.into_iter().zip(outcomes).map(|(dirty, outcome)| dirty.map(Outcome::Violation).or(outcome));
    units.into_iter().zip(outcomes).filter_map(|(keys, outcome)| Some((keys, outcome?))).collect()
}

fn decide<'a>(keys: &[KeyId], context: Context<'a>) -> Result<(Option<Outcome>, Vec<Unwritten<'a>>), Spent> {
    let accesses: usize = keys.iter().map(|&key| context.registers[key as usize].accesses.len()).sum();
    if accesses > GRAPH_ACCESSES {
        return Ok(Default::default());
    }
    context.budget.check_before(accesses * BYTES_PER_ACCESS)?;
    let (steps, unwritten) = Steps::new(keys, context)?;
    let edges = dependencies::draw(&steps, context.budget)?;
    if schedule::exists(&steps, &edges, context)? {
        return Ok((Some(Outcome::Linearizable), unwritten));
    }
    // The edges follow one order of a list's whole appends, so they cannot show that it has none.
    let disorder = [lists::incompatible_reads, lists::interleaved_appends]
        .into_iter()
        .find_map(|find| steps.keys.par_iter().find_map_first(|key| find(key.register, context.history)));
    let anomaly = if disorder.is_some() { disorder } else { cycles::find(&steps, edges, context)? };
    Ok((anomaly.map(Outcome::Violation), unwritten))
}
