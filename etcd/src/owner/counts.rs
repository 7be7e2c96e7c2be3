//! The counts of ranges, which are kept so that few calls have to read a whole range for its count.
//!
//! Every page must say how many keys are left. The first one counts them, and leaves the figure for the next. A later
//! count of the same range goes on from the last, by the changes since.

use std::collections::HashMap;
use std::mem;

use bytes::Bytes;
use disco_proto::{Span, after};
use disco_storage::revisions::{Change, rows};
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use super::{Context, Stop};
use crate::messages::RangeRequest;

/// For each of the two generations (I12).
const MAX_KEPT: usize = 2_048;

/// A count at a durable revision never changes.
#[derive(Default)]
pub struct Counts {
    /// By namespace, revision and bounds: what is left for a next page.
    rests: Recent<usize>,
    /// By namespace and bounds: the last count, and its revision. Apart, so that a long list does not push them out.
    latest: Recent<(usize, i64)>,
}

/// The newer ones, and the older ones.
#[derive(Default)]
struct Recent<T>(Mutex<[HashMap<u128, T>; 2]>);

impl<T: Copy> Recent<T> {
    fn get(&self, name: u128) -> Option<T> {
        self.0.lock().iter().find_map(|kept| kept.get(&name).copied())
    }

    fn keep(&self, name: u128, value: T) {
        let [newer, older] = &mut *self.0.lock();
        if newer.len() >= MAX_KEPT {
            *older = mem::take(newer);
        }
        newer.insert(name, value);
    }
}

/// One range's use of the kept counts.
pub(super) struct Counting<'a> {
    /// Its count, if that needs no read of the whole range.
    pub known: Option<usize>,
    counts: Option<&'a Counts>,
    namespace_id: u32,
    revision: i64,
    span: &'a Span,
    /// Whether it gives the first keys of its span, so that the next page starts after the last of them.
    is_page: bool,
    /// Whether it goes on from the last count of its span, and leaves its own for the next.
    uses_latest: bool,
}

impl<'a> Counting<'a> {
    pub fn start(
        context: Context<'a>,
        asked: &RangeRequest,
        revision: i64,
        span: &'a Span,
    ) -> Result<Self, Stop> {
        let (counts, namespace_id) =
            (context.counts.filter(|_| !asked.range_end.is_empty()), context.head.namespace_id);
        let rest = counts.and_then(|counts| counts.rests.get(name_of(namespace_id, revision, span)));
        let is_page = asked.is_in_key_order() && !asked.has_filters();
        // Any other call is a later page, or may read its whole range anyway.
        let uses_latest = rest.is_none() && (asked.count_only || (asked.limit > 0 && is_page));
        let known = match counts {
            Some(counts) if uses_latest => counts.updated(context, revision, span)?,
            _ => rest,
        };
        Ok(Self { known, counts, namespace_id, revision, span, is_page, uses_latest })
    }

    /// Keeps what later calls can use. The range gave `taken` of its `count` keys, and may have more after a key.
    pub fn finish(self, count: usize, taken: usize, more_after: Option<&Bytes>) {
        let Self { counts: Some(counts), namespace_id, revision, span, .. } = self else { return };
        if self.uses_latest && count > taken {
            counts.latest.keep(name_of(namespace_id, 0, span), (count, revision));
        }
        if let Some(last) = more_after.filter(|_| self.is_page && taken > 0) {
            let rest = Span { start: after(last), end: span.end.clone() };
            counts.rests.keep(name_of(namespace_id, revision, &rest), count - taken);
        }
    }
}

impl Counts {
    /// The last count, brought up to `revision`. `None` if the changes since are compacted, or outnumber the keys.
    fn updated(&self, context: Context<'_>, revision: i64, span: &Span) -> Result<Option<usize>, Stop> {
        let id = context.head.namespace_id;
        let Some((before, at)) = self.latest.get(name_of(id, 0, span)) else { return Ok(None) };
        if !(context.head.compacted..=revision).contains(&at) || revision - at > before as i64 {
            return Ok(None);
        }
        let since = Span { end: Some(rows::change(id, revision + 1, 0)), ..rows::changes_from(id, at + 1) };
        let mut count = before;
        for (read, row) in context.rows.scan(&since)?.enumerate() {
            if read == before {
                return Ok(None);
            }
            let (row, record) = row?;
            let (_, Change { key, is_delete, previous, .. }) =
                Change::parse(&row, record).ok_or(Stop::Damaged)?;
            if span.contains(&key) {
                count = count + usize::from(previous == 0) - usize::from(is_delete);
            }
        }
        Ok(Some(count))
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
