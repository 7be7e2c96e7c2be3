//! Rejects a wrong order of appends at once, by looking at the reads that are still to come.

use super::position::Position;
use super::problem::{Touch, absent_slot};
use crate::history::access::Role;

/// How many undone touches of a key are examined.
const LOOKAHEAD: usize = 256;

/// A read of an appended key that its present value can no longer grow into, and that no put can bring about.
pub fn unsatisfiable_read(position: &Position, key: u32) -> Option<u32> {
    let problem = position.problem;
    let info = &problem.keys[key as usize];
    let prefixes = info.prefixes.as_ref().filter(|_| !info.has_adds)?;
    let state = position.states[key as usize];
    let is_read = |(_, test): &(u32, &Touch)| test.role == Role::Equals && !problem.step(test.step).negated;
    let (_, read) = position.ahead(key).take(LOOKAHEAD).filter(is_read).find(|&(at, read)| {
        let (wanted, end) = (problem.bytes(at), problem.step(read.step).end);
        let grows = state.prefix.is_some_and(|prefix| wanted.starts_with(prefixes.bytes(prefix)));
        if state.slot == read.slot || grows && read.slot != absent_slot(key) {
            return false;
        }
        let certain =
            position.ahead(key).take_while(|(_, put)| problem.step(put.step).start <= end).map(|(at, _)| at);
        let optional = position.optional(key, end).flat_map(|step| problem.step(step).touches.clone());
        !certain.chain(optional).any(|at| {
            let put = &problem.touches[at as usize];
            (put.role == Role::Put || put.role.clears())
                && put.key == key
                && wanted.starts_with(problem.bytes(at))
        })
    })?;
    Some(read.step)
}
