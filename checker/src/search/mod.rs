//! Decides any key, or group of tied keys, by a search over linearizations (Wing and Gong; Lowe).
//!
//! [`walk`] is the depth-first search and [`moves`] keeps it narrow. A search that stalls has usually met a
//! violation, which [`refute`] can often prove from a small window without exhausting everything before it.

mod memo;
mod moves;
mod position;
mod prefixes;
mod problem;
mod refute;
mod suppliers;
mod walk;

use crate::access::{Access, Register};
use crate::budget::{Budget, Spent};
use crate::history::History;
use problem::Problem;
pub use refute::Refutation;
use refute::Refuter;
use walk::{Ending, Walk};

/// What every search of one check shares.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub history: &'a History,
    pub registers: &'a [Register],
    pub budget: &'a Budget,
}

pub enum Decision {
    Linearizable,
    Violation(Refutation),
    /// More effort may decide it.
    Stalled,
}

/// Decides sorted `accesses`, giving up after `effort` positions in a row that get no further.
pub fn decide(accesses: &[Access], effort: u64, context: Context) -> Result<Decision, Spent> {
    let problem = Problem::new(accesses, context)?;
    let mut walk = Walk::new(&problem, false);
    let mut refuter = None;
    let mut ending = walk.run(effort)?;
    while ending != Ending::Linearized {
        let refuter = refuter.get_or_insert_with(|| Refuter::new(accesses, context));
        if let Some(refutation) = refuter.near(&walk.impasse, effort)? {
            return Ok(Decision::Violation(refutation));
        }
        if walk.try_harder() {
            ending = walk.run(effort)?;
            continue;
        }
        if problem.has_tied_optional {
            walk = Walk::new(&problem, true);
            ending = walk.run(effort)?;
        }
        match ending {
            Ending::Linearized => {}
            Ending::Exhausted => return Ok(Decision::Violation(refuter.whole(&walk.impasse, effort))),
            Ending::Stalled => return Ok(Decision::Stalled),
        }
    }
    Ok(Decision::Linearizable)
}

/// The operations of a refutation, shrunk as far as the budget allows, and the keys on which they conflict.
pub fn witness(accesses: &[Access], refutation: &Refutation, context: Context) -> Vec<Access> {
    Refuter::new(accesses, context).shrink(refutation)
}
