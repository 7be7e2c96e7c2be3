//! Scans a snapshot's live keys. It jumps over the spans that are known to be empty, and reports those that it finds.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::snapshot::View;
use crate::engine::Steps;
use crate::{Direction, Record, Result, Step, keys};

/// To pass this many deletes costs about as much as a jump.
const WORTH_A_JUMP: usize = 16;

pub struct Live<'a> {
    view: &'a View<'a>,
    steps: Steps<'a>,
    /// Where the scan stops: its end, or in reverse its start.
    stop: Option<Bytes>,
    direction: Direction,
    /// The first and the last key of what it has passed since its last row.
    passed: Option<(Bytes, Bytes)>,
    /// The deletes and the jumps that this took.
    cost: u64,
}

impl<'a> Live<'a> {
    pub fn new(view: &'a View<'a>, start: &[u8], end: Option<&[u8]>, direction: Direction) -> Self {
        let stop =
            if direction == Direction::Forward { end } else { Some(start) }.map(Bytes::copy_from_slice);
        Self { view, steps: view.engine.steps(start, end, direction), stop, direction, passed: None, cost: 0 }
    }

    fn pass(&mut self, key: Bytes) {
        match &mut self.passed {
            Some((_, last)) => *last = key,
            None => self.passed = Some((key.clone(), key)),
        }
        self.cost += 1;
    }

    fn report(&mut self) {
        let Some((first, last)) = self.passed.take() else { return };
        let (snapshot, cost) = (self.view.snapshot, std::mem::take(&mut self.cost));
        snapshot.deletes_passed.fetch_add(cost, Relaxed);
        if cost >= snapshot.budget().scale(WORTH_A_JUMP) as u64 {
            let (least, greatest) = ((&first).min(&last), (&first).max(&last));
            snapshot.instance.empty_spans.found(least, &keys::after(greatest), &snapshot.known);
        }
    }

    fn step(&mut self) -> Result<Option<Step<Bytes, Record>>> {
        let View { engine, snapshot } = self.view;
        while let Some(step) = self.steps.next().transpose()? {
            let key = match step {
                Step::Row(key, stored) => {
                    self.report();
                    return Ok(Some(Step::Row(key, snapshot.instance.decode(stored)?)));
                }
                Step::Bound(key) if snapshot.known.span_with(&key).is_none() => {
                    return Ok(Some(Step::Bound(key)));
                }
                Step::Bound(key) | Step::Deleted(key) => key,
            };
            if let Some(span) = snapshot.known.span_with(&key) {
                let stop = self.stop.as_deref();
                self.steps = match self.direction {
                    Direction::Forward => engine.steps(&span.end, stop, self.direction),
                    Direction::Reverse => {
                        engine.steps(stop.unwrap_or_default(), Some(&span.start), self.direction)
                    }
                };
            }
            self.pass(key);
        }
        Ok(None)
    }
}

/// Never gives [`Step::Deleted`].
impl Iterator for Live<'_> {
    type Item = Result<Step<Bytes, Record>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step().transpose()
    }
}

impl Drop for Live<'_> {
    fn drop(&mut self) {
        self.report();
    }
}
