//! Finds the order of a list's appends in its longest read, of which every other read must be a prefix.

use hashbrown::HashMap;
use itertools::Itertools;

use super::dirty::Unwritten;
use super::states::{INITIAL, States, is_certain_read};
use super::{Anomaly, NONE};
use crate::history::access::{Access, Register, Role};
use crate::history::{ABSENT, History, list};
use crate::report::{Dependency, Kind, Link};

/// Each append's state and elements, by its first element.
struct Appends<'a>(HashMap<&'a [u8], (u32, &'a [u8])>);

/// `None` unless the key is a list, and no two appends begin with the same element.
pub fn states<'a>(
    register: &Register,
    history: &'a History,
    unwritten: &mut Vec<Unwritten<'a>>,
) -> Option<States> {
    let accesses = of_list(register, history)?;
    let mut states = States::of_writes(accesses);
    let appends = Appends::new(accesses, &states, history)?;
    let reads = reads_by_length(accesses, history);
    let longest = reads.last().map_or(&[][..], |read| read.1);
    // Each state, with the length of the list in it.
    let mut order = vec![(0, INITIAL)];
    for (length, state) in appends.split(longest) {
        let known = &mut states.all[state as usize];
        if known.version.is_some() {
            break;
        }
        known.version = Some(order.len() as u64);
        known.shown_by = reads[reads.partition_point(|read| read.1.len() < length)..]
            .iter()
            .find(|read| read.1[..length] == longest[..length])?
            .0;
        order.push((length, state));
    }
    for (at, bytes) in reads {
        let place = order.binary_search_by_key(&bytes.len(), |state| state.0).ok();
        states.of[at as usize] = place.filter(|_| longest.starts_with(bytes)).map_or(NONE, |at| order[at].1);
        if states.of[at as usize] == NONE {
            unwritten.extend(appends.unwritten(accesses[at as usize], bytes));
        }
    }
    states.all[INITIAL as usize].version = Some(0);
    Some(States { longest: order.last().map(|last| last.1), ..states })
}

/// Two reads of a list of which neither is a prefix of the other.
pub fn incompatible_reads(register: &Register, history: &History) -> Option<Anomaly> {
    let accesses = of_list(register, history)?;
    let mut pairs = reads_by_length(accesses, history).into_iter().tuple_windows();
    let (shorter, longer) = pairs.find(|(shorter, longer)| !longer.1.starts_with(shorter.1))?;
    Some(Anomaly {
        kind: Kind::IncompatibleOrder,
        detail: "neither of two reads of a list is a prefix of the other",
        witness: vec![accesses[shorter.0 as usize], accesses[longer.0 as usize]],
        cycle: Vec::new(),
    })
}

/// A read that shows one transaction's append between two of another's.
pub fn interleaved_appends(register: &Register, history: &History) -> Option<Anomaly> {
    let accesses = of_list(register, history)?;
    let states = States::of_writes(accesses);
    let appends = Appends::new(accesses, &states, history)?;
    let mut reads = reads_by_length(accesses, history).into_iter();
    let (read, pair) = reads.find_map(|(at, bytes)| Some((at, appends.interleaved(bytes)?)))?;
    let [outer, inner] = pair.map(|state| accesses[states.all[state as usize].write as usize]);
    let link = |from: Access, to: Access| Link {
        from: from.operation,
        to: to.operation,
        dependency: Dependency::WriteWrite,
        key: Some(from.key),
    };
    Some(Anomaly {
        kind: Kind::G0,
        detail: "a read shows one transaction's append between two of another's",
        witness: vec![outer, inner, accesses[read as usize]],
        cycle: vec![link(outer, inner), link(inner, outer)],
    })
}

/// The accesses of a key that starts empty, and is only read and appended to as a list.
fn of_list<'a>(register: &'a Register, history: &History) -> Option<&'a [Access]> {
    let accesses = &register.accesses[..];
    let has_list = |access: &Access| list::is_list(access.bytes(history));
    let fits = |access: &Access| {
        !access.has_version && (is_certain_read(access) || access.role == Role::Append && has_list(access))
    };
    (register.initial == ABSENT && accesses.iter().all(fits) && accesses.iter().any(has_list))
        .then_some(accesses)
}

/// The place of each read, with what it saw.
fn reads_by_length<'a>(accesses: &[Access], history: &'a History) -> Vec<(u32, &'a [u8])> {
    let reads = (0..).zip(accesses).filter(|(_, access)| !access.writes());
    reads.map(|(at, read)| (at, read.bytes(history))).sorted_by_key(|read| read.1.len()).collect()
}

impl<'a> Appends<'a> {
    /// `None` if two begin with the same element.
    fn new(accesses: &[Access], states: &States, history: &'a History) -> Option<Self> {
        let mut by_first = HashMap::with_capacity(states.all.len());
        for (append, &state) in accesses.iter().zip(&states.of).filter(|(access, _)| access.writes()) {
            let bytes = append.bytes(history);
            by_first.try_insert(list::elements(bytes).next()?, (state, bytes)).ok()?;
        }
        Some(Self(by_first))
    }

    /// The appends that a list begins with, each after the length at which it ends.
    fn split(&self, bytes: &[u8]) -> impl Iterator<Item = (usize, u32)> {
        let mut length = 0;
        std::iter::from_fn(move || {
            let rest = &bytes[length..];
            let &(state, append) = self.0.get(list::elements(rest).next()?)?;
            length += append.len();
            rest.starts_with(append).then_some((length, state))
        })
    }

    /// What is left of a list after the whole appends that it begins with.
    fn rest<'b>(&self, bytes: &'b [u8]) -> &'b [u8] {
        &bytes[self.split(bytes).last().map_or(0, |last| last.0)..]
    }

    /// The states of an append that a list breaks off and later resumes, and of the one that begins at the break.
    fn interleaved(&self, bytes: &[u8]) -> Option<[u32; 2]> {
        let mut seen = list::elements(self.rest(bytes)).peekable();
        let &(outer, append) = self.0.get(*seen.peek()?)?;
        let (due, found) = list::elements(append).zip(&mut seen).find(|(due, found)| due != found)?;
        let &(inner, _) = self.0.get(found)?;
        (inner != outer && seen.any(|later| later == due)).then_some([outer, inner])
    }

    /// The first element of a read from which on no appends make it up.
    fn unwritten(&self, read: Access, bytes: &'a [u8]) -> Option<Unwritten<'a>> {
        let rest = self.rest(bytes);
        let first = list::elements(rest).next()?;
        let is_cut = self.0.get(first).is_some_and(|append| append.1.starts_with(rest));
        Some(Unwritten { read, bytes: first, is_cut })
    }
}
