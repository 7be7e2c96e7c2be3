//! Spans of keys that are all deleted, so that a range can jump over what would take it long to pass.
//!
//! A scan that passes many deletes in a row shows that their span was empty in its snapshot. A key may have been put
//! there since, so the span is only *watched* at first: puts cut their keys out of it from then on. It is known to be
//! *empty* once a scan finds the same in a snapshot that was taken while it was watched.

use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::table::util::longest_shared_prefix_length;
use parking_lot::Mutex;

use crate::keys;
use crate::log::Write;

/// For each of a shard's two lists. Past these, the spans that were found first are forgotten.
const MAX_SPANS: usize = 256;
const MAX_KEY_BYTES: usize = 24 << 10;

/// The keys from `start` up to, and without, `end`.
#[derive(Clone)]
pub struct Span {
    pub start: Bytes,
    pub end: Bytes,
    /// The clock when it was added to its list.
    since: u64,
    /// Whether it is the narrower part of a span that a put has cut. Such parts are forgotten before the others.
    is_remnant: bool,
}

/// In key order. No two share a key.
#[derive(Clone, Default)]
struct Spans(Vec<Arc<Span>>);

impl Spans {
    fn overlapping(&self, start: &[u8], end: &[u8]) -> std::ops::Range<usize> {
        self.0.partition_point(|span| *span.end <= *start)..self.0.partition_point(|span| *span.start < *end)
    }

    fn position_of(&self, key: &[u8]) -> Option<usize> {
        let position = self.0.partition_point(|span| *span.end <= *key);
        (*self.0.get(position)?.start <= *key).then_some(position)
    }

    fn add(&mut self, mut span: Span) {
        let joined = self.overlapping(&span.start, &span.end);
        if let joined @ [first, ..] = &self.0[joined.clone()] {
            span.start = span.start.min(first.start.clone());
            span.end = span.end.max(joined[joined.len() - 1].end.clone());
        }
        self.0.splice(joined, [Arc::new(span)]);
        self.limit();
    }

    fn cut(&mut self, position: usize, key: &[u8]) {
        let span = &*self.0[position];
        let mut parts = [
            Span { end: Bytes::copy_from_slice(key), ..span.clone() },
            Span { start: keys::after(key), ..span.clone() },
        ];
        let [below, above] =
            parts.each_ref().map(|part| longest_shared_prefix_length(&part.start, &part.end));
        parts[0].is_remnant |= below > above;
        parts[1].is_remnant |= above > below;
        self.0.splice(position..=position, parts.into_iter().filter(|it| it.start < it.end).map(Arc::new));
        self.limit();
    }

    fn key_bytes(&self) -> usize {
        self.0.iter().map(|span| span.start.len() + span.end.len()).sum()
    }

    fn limit(&mut self) {
        while (self.0.len() > MAX_SPANS || self.key_bytes() > MAX_KEY_BYTES)
            && let Some(least) =
                (0..self.0.len()).min_by_key(|&at| (!self.0[at].is_remnant, self.0[at].since))
        {
            self.0.remove(least);
        }
    }
}

/// The spans that hold no live key at one moment.
#[derive(Clone, Default)]
pub struct Known {
    empty: Arc<Spans>,
    /// Counts the puts.
    clock: u64,
}

impl Known {
    pub fn span_with(&self, key: &[u8]) -> Option<&Span> {
        Some(&self.empty.0[self.empty.position_of(key)?])
    }
}

/// 1. No key of an empty span is live.
/// 2. No key of a watched span has been put since it was added.
#[derive(Default)]
pub struct EmptySpans(Mutex<(Known, Spans)>);

impl EmptySpans {
    pub fn apply<T>(&self, writes: &[Write], apply: impl FnOnce() -> T) -> T {
        let (known, watched) = &mut *self.0.lock();
        for Write { key, .. } in writes.iter().filter(|write| write.value.is_some()) {
            known.clock += 1;
            if let Some(position) = known.empty.position_of(key) {
                Arc::make_mut(&mut known.empty).cut(position, key);
            }
            if let Some(position) = watched.position_of(key) {
                watched.cut(position, key);
            }
        }
        apply()
    }

    /// What `take` returns, and the spans that are empty in it.
    pub fn snapshot<T>(&self, take: impl FnOnce() -> T) -> (T, Known) {
        let (known, _) = &*self.0.lock();
        (take(), known.clone())
    }

    /// The snapshot that came with `then` has no live key from `start` up to `end`.
    pub fn found(&self, start: &[u8], end: &[u8], then: &Known) {
        let (known, watched) = &mut *self.0.lock();
        let (start, end) = (Bytes::copy_from_slice(start), Bytes::copy_from_slice(end));
        let found = Span { start, end, since: known.clock, is_remnant: false };
        let overlapping = watched.overlapping(&found.start, &found.end);
        for span in watched.0.extract_if(overlapping, |span| span.since <= then.clock) {
            let (start, end) = ((&span.start).max(&found.start).clone(), (&span.end).min(&found.end).clone());
            Arc::make_mut(&mut known.empty).add(Span { start, end, is_remnant: span.is_remnant, ..found });
        }
        if then.clock == known.clock {
            Arc::make_mut(&mut known.empty).add(found);
        // To watch a span afresh would keep scans that overlap in time from ever confirming it.
        } else if watched.overlapping(&found.start, &found.end).is_empty() {
            watched.add(found);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn puts_along_the_edge_of_a_wide_span_do_not_push_it_out() {
        let (spans, key) = (EmptySpans::default(), |number: u32| Bytes::from(format!("{number:06}")));
        spans.found(&key(0), &key(200_000), &Known::default());
        for number in (0..1_000).chain((199_000..200_000).rev()) {
            spans.apply(&[Write { key: key(number), value: Some(Bytes::new()) }], || ());
        }
        assert!(spans.snapshot(|| ()).1.span_with(&key(100_000)).is_some());
    }

    #[test]
    fn what_is_remembered_is_bounded_at_any_key_size() {
        for length in [4, 500, 8 << 10] {
            let (spans, key) =
                (EmptySpans::default(), |n: u32| [&n.to_be_bytes()[..], &vec![0; length]].concat());
            for number in (0..3_000).step_by(3) {
                let ((), then) = spans.snapshot(|| ());
                let put = [Write { key: key(number.max(5) - 5).into(), value: Some(Bytes::new()) }];
                spans.apply(&put[..number as usize % 2], || ());
                spans.found(&key(number), &key(number + 2), &then);
                spans.apply(&put, || ());
            }
            let (known, watched) = &*spans.0.lock();
            for list in [&*known.empty, watched] {
                assert!((1..=MAX_SPANS).contains(&list.0.len()) && list.key_bytes() <= MAX_KEY_BYTES);
            }
        }
    }
}
