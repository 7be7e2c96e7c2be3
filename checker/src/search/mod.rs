//! Decides any key, or group of tied keys, by a search over linearizations (Wing and Gong; Lowe).
//!
//! [`walk`] is the depth-first search and [`moves`] keeps it narrow. A search that stalls has usually met a
//! violation, which [`refute`] can often prove from a small window without exhausting everything before it.
//! What is still open after that goes to a [`sweep`].

mod counters;
mod lookahead;
mod memo;
mod moves;
mod pins;
mod position;
mod prefixes;
mod problem;
mod reads_from;
mod refute;
mod relevance;
mod sweep;
mod walk;

use crate::budget::Spent;
use crate::history::access::Access;
pub use problem::Context;
use problem::Problem;
pub use refute::Refutation;
use refute::Refuter;
use sweep::Swept;
use walk::{Ending, Linearization, PROMPT, QUICK_RETRIES, Walk};

pub enum Decision {
    Linearizable,
    Violation(Refutation),
    /// More effort may decide it.
    Stalled,
}

/// Decides sorted `accesses`, giving up after `effort` positions in a row that get no further.
pub fn decide(accesses: &[Access], effort: u64, context: Context) -> Result<Decision, Spent> {
    let problem = Problem::new(accesses, context)?;
    let (mut refuter, mut exact) = (None, !problem.has_tied_optional);
    if has_piles(&problem) {
        let mut walk = Walk::new(&problem, false);
        if walk.run_promptly(effort)? {
            return Ok(Decision::Linearizable);
        }
        if let Some(refutation) =
            refuter.insert(Refuter::new(accesses, context)).near(&walk.dead_end, effort / 8)?
        {
            return Ok(Decision::Violation(refutation));
        }
    }
    let mut walk = Walk::new(&problem, false);
    loop {
        let ending = walk.run(if exact { effort } else { effort / 32 })?;
        if ending == Ending::Linearized {
            return Ok(Decision::Linearizable);
        }
        if !exact && walk.retry(QUICK_RETRIES)? {
            continue;
        }
        let refuter = refuter.get_or_insert_with(|| Refuter::new(accesses, context));
        if let Some(refutation) = refuter.near(&walk.dead_end, effort / 8)? {
            return Ok(Decision::Violation(refutation));
        }
        if exact && ending == Ending::Exhausted {
            return Ok(Decision::Violation(refuter.whole(&walk.dead_end, effort)));
        }
        exact = false;
        if !walk.retry(effort / 16)? {
            break;
        }
    }
    let refuter = refuter.unwrap_or_else(|| Refuter::new(accesses, context));
    if let Some(refutation) = refuter.near(&walk.dead_end, effort)? {
        return Ok(Decision::Violation(refutation));
    }
    if !problem.has_tied_optional {
        drop(walk);
        return Ok(match sweep::run(&problem, effort)? {
            Swept::Linearized => Decision::Linearizable,
            Swept::Exhausted { blockers, time } => {
                Decision::Violation(refuter.around(&blockers, time, effort))
            }
            Swept::Stalled => Decision::Stalled,
        });
    }
    walk = Walk::new(&problem, true);
    Ok(match walk.run(effort)? {
        Ending::Linearized => Decision::Linearizable,
        Ending::Exhausted => Decision::Violation(refuter.whole(&walk.dead_end, effort)),
        Ending::Stalled => Decision::Stalled,
    })
}

/// Whether there are enough optional steps that can combine for a prompt walk to be worth a try.
fn has_piles(problem: &Problem) -> bool {
    problem
        .keys
        .iter()
        .any(|key| key.optional_steps.len() > PROMPT.count && (key.has_adds || problem.has_tied_optional))
}

/// The steps of sorted `accesses` in the order of a linearization, if one is found. `None` proves nothing.
pub fn linearize(accesses: &[Access], effort: u64, context: Context) -> Result<Option<Linearization>, Spent> {
    let problem = Problem::new(accesses, context)?;
    if has_piles(&problem) {
        let mut walk = Walk::new(&problem, false);
        if walk.run_promptly(effort / 8)? {
            return Ok(Some(walk.order()));
        }
    }
    let mut walk = Walk::new(&problem, false);
    let mut ending = walk.run(effort / 32)?;
    while ending == Ending::Stalled && walk.retry(QUICK_RETRIES + effort / 256)? {
        ending =
            if walk.run(effort / 32)? == Ending::Linearized { Ending::Linearized } else { Ending::Stalled };
    }
    if ending == Ending::Stalled || ending == Ending::Exhausted && problem.has_tied_optional {
        walk = Walk::new(&problem, problem.has_tied_optional);
        ending = walk.run(effort)?;
    }
    Ok((ending == Ending::Linearized).then(|| walk.order()))
}

/// The operations of a refutation, shrunk as far as the budget allows, and the keys on which they conflict.
pub fn witness(accesses: &[Access], refutation: &Refutation, context: Context) -> Vec<Access> {
    Refuter::new(accesses, context).shrink(refutation)
}
