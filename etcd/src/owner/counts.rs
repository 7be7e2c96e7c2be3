//! The counts of ranges that are being read in pages.
//!
//! Every page must say how many keys are left. The first one counts them, and leaves the figure here for the next.

use std::collections::HashMap;
use std::mem;

use disco_proto::Span;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

/// For each of the two generations (I12).
const MAX_KEPT: usize = 2_048;

/// The newer ones, and the older ones. A count at a durable revision never changes.
#[derive(Default)]
pub struct Counts(Mutex<[HashMap<u128, usize>; 2]>);

impl Counts {
    pub(super) fn get(&self, namespace_id: u32, revision: i64, span: &Span) -> Option<usize> {
        let name = name_of(namespace_id, revision, span);
        self.0.lock().iter().find_map(|counts| counts.get(&name).copied())
    }

    pub(super) fn keep(&self, namespace_id: u32, revision: i64, span: &Span, count: usize) {
        let name = name_of(namespace_id, revision, span);
        let [newer, older] = &mut *self.0.lock();
        if newer.len() >= MAX_KEPT {
            *older = mem::take(newer);
        }
        newer.insert(name, count);
    }
}

/// A hash, since the bounds may be long.
fn name_of(namespace_id: u32, revision: i64, Span { start, end }: &Span) -> u128 {
    let mut hash = Xxh3::new();
    let numbers = [namespace_id.into(), revision, start.len() as i64];
    numbers.iter().for_each(|number| hash.update(&number.to_le_bytes()));
    [start].into_iter().chain(end).for_each(|bound| hash.update(bound));
    hash.digest128()
}
