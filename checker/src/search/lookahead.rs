//! Rejects a wrong order of appends, range deletes or versions at once, by looking at the reads still to come.

use super::position::Position;
use super::problem::{Touch, UNVERSIONED, absent_slot};
use crate::history::access::Role;
use crate::history::{EARLIEST, NEVER};

/// How many undone touches of a key are examined.
const LOOKAHEAD: usize = 256;

/// Whether a read of an absent key is still to come that, among certain steps, only this `Clear` could explain, and
/// only if it is not spent now. If it `deletes`, it explains the reads that nothing present must precede.
pub fn strands_read(position: &Position, clear: &Touch, deletes: bool) -> bool {
    let (problem, absent) = (position.problem, absent_slot(clear.key));
    if problem.keys[clear.key as usize].may_expire {
        return false;
    }
    let step = |touch: &Touch| problem.step(touch.step);
    let ahead: Vec<_> = position.ahead(clear.key).map(|(_, touch)| touch).take(LOOKAHEAD).collect();
    let seen_until = ahead.get(LOOKAHEAD - 1).map_or(NEVER, |last| step(last).start);
    let shows = |touch: &&&Touch| matches!(touch.role, Role::Put | Role::Equals) && !step(touch).negated;
    let reads = ahead.iter().filter(shows).filter(|test| !test.writes() && test.slot == absent);
    reads.filter(|read| step(read).end < seen_until).any(|read| {
        let earlier = ahead.iter().take_while(|touch| step(touch).start < step(read).start).filter(shows);
        let present = earlier.filter(|touch| touch.slot != absent && step(touch).end < step(read).start);
        let barrier =
            present.map(|touch| (step(touch).start, touch.rank)).reduce(|a, b| (a.0.max(b.0), a.1.max(b.1)));
        let (since, rank) = barrier.unwrap_or((EARLIEST, UNVERSIONED));
        let could_remove = |write: &Touch| {
            (write.writes() && write.slot == absent && step(write).end >= since)
                && (write.rank == UNVERSIONED || write.rank > rank)
        };
        let mut others = ahead.iter().take_while(|touch| step(touch).start <= step(read).end);
        (barrier.is_some() || !deletes)
            && could_remove(clear)
            && !others.any(|other| other.step != clear.step && could_remove(other))
    })
}

/// A read of an appended key that its present value can no longer grow into, and that no put can bring about.
pub fn unsatisfiable_read(position: &Position, key: u32) -> Option<u32> {
    let problem = position.problem;
    let info = &problem.keys[key as usize];
    let prefixes = info.prefixes.as_ref().filter(|_| !info.has_adds && !info.may_expire)?;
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

/// A read of a version that a key has jumped over, since its highest was `old_floor`.
pub fn skipped_read(position: &Position, key: u32, old_floor: u32) -> Option<u32> {
    let problem = position.problem;
    let first = problem.keys[key as usize].first_rank.max(old_floor + 1);
    let rank = (first..position.states[key as usize].floor)
        .find(|&rank| position.rank_readers[rank as usize] > 0)?;
    Some(problem.ranks[rank as usize].last_reader)
}
