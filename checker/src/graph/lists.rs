//! Finds the order of a list's appends in its longest read, of which every other read must be a prefix.

use hashbrown::HashMap;
use itertools::Itertools;

use super::NONE;
use super::dirty::Unwritten;
use super::states::{INITIAL, States, is_certain_read};
use crate::history::access::{Access, Register, Role};
use crate::history::{ABSENT, History, list};

struct Appends<'a>(HashMap<&'a [u8], (u32, &'a [u8])>);

/// `None` unless the key is a list, and no two appends begin with the same element.
pub fn states<'a>(
    register: &Register,
    history: &'a History,
    unwritten: &mut Vec<Unwritten<'a>>,
) -> Option<States> {
    let accesses = &register.accesses[..];
    let has_list = |access: &Access| list::is_list(access.bytes(history));
    let fits = |access: &Access| {
        !access.has_version && (is_certain_read(access) || access.role == Role::Append && has_list(access))
    };
    if register.initial != ABSENT || !accesses.iter().all(fits) || !accesses.iter().any(has_list) {
        return None;
    }
    let mut states = States::of_writes(accesses);
    let mut appends = Appends(HashMap::with_capacity(states.all.len()));
    for (append, &state) in accesses.iter().zip(&states.of).filter(|(access, _)| access.writes()) {
        let bytes = append.bytes(history);
        appends.0.try_insert(list::elements(bytes).next()?, (state, bytes)).ok()?;
    }

    let reads = (0..).zip(accesses).filter(|(_, access)| !access.writes());
    let reads =
        reads.map(|(at, read)| (at, read.bytes(history))).sorted_by_key(|read| read.1.len()).collect_vec();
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

impl<'a> Appends<'a> {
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

    /// The first element of a read from which on no appends make it up.
    fn unwritten(&self, read: Access, bytes: &'a [u8]) -> Option<Unwritten<'a>> {
        let rest = &bytes[self.split(bytes).last().map_or(0, |last| last.0)..];
        let first = list::elements(rest).next()?;
        let is_cut = self.0.get(first).is_some_and(|append| append.1.starts_with(rest));
        Some(Unwritten { read, bytes: first, is_cut })
    }
}
