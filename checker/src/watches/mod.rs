//! Checks what watches delivered against the rest of a history.
//!
//! Versions order a shard's changes, so most of this needs no search: [`stream`] checks the order of one watch's
//! events, [`events`] that each is of a write, and [`stretch`] that none is missing. What only an order of
//! operations can explain, such as the event of an unknown write, goes to the search as [`reads`].

mod changes;
mod events;
mod matching;
mod reads;
mod removals;
pub mod stream;
mod stretch;
mod txns;

use hashbrown::HashMap;
use itertools::Itertools;
use rayon::prelude::*;

use crate::budget::{Budget, Spent};
use crate::history::History;
use crate::history::access::{Access, Register, Role, is_ignored, widen};
use crate::history::splitter::Splitter;
use crate::history::watch::{Event, Watch};
use crate::report::Breach;
use changes::{Changes, KeyChanges};
use events::Matcher;
pub use reads::Added;
use reads::Reads;
use stream::{Phase, Stream};
use stretch::{Facts, Stretch};

/// How far the recorded writes are all that there were.
#[derive(Clone, Copy)]
pub struct Trust {
    pub starts_absent: bool,
    pub has_lost_writes: bool,
}

impl Trust {
    pub fn has_all_writes(self) -> bool {
        self.starts_absent && !self.has_lost_writes
    }
}

struct Record<'a> {
    number: u32,
    start: i64,
    end: i64,
    watch: &'a Watch,
}

/// Returns the first breach of each watch, and adds reads to the registers, which are not yet sorted.
pub fn check(
    history: &History,
    splitter: &Splitter,
    registers: &mut [Register],
    trust: Trust,
    budget: &Budget,
) -> Result<(Vec<Breach<u32>>, Added), Spent> {
    if history.watches.is_empty() {
        return Ok(Default::default());
    }
    let origin = history.operations.iter().map(|operation| operation.start).min().unwrap_or(0);
    let mut reads = Reads::new(widen(origin, origin, splitter.skew.max(0)).0);
    let (watches, mut sources) = (gather(history, splitter.skew), txns::VersionSources::new());
    if trust.has_all_writes() {
        sources = txns::learn_versions(history, registers);
        sources.extend(matching::learn_versions(history, splitter, &watches, registers, budget)?);
    }
    let changes = Changes(registers.par_iter().map(KeyChanges::of).collect());
    let mut matcher = Matcher::new(history, registers, changes, trust);
    let (mut breaches, mut sound) = (Vec::new(), Vec::new());
    for records in watches {
        budget.check()?;
        match records.iter().try_for_each(|record| matcher.add(record)) {
            Ok(()) => sound.push(records),
            Err(breach) => breaches.push(breach),
        }
    }
    let changes = matcher.finish(trust, &mut reads);
    let removals = removals::find(history, registers, &changes);
    let undelivered = txns::undelivered(history, registers, &changes);
    let facts = Facts { history, splitter, changes, removals, undelivered, trust };
    for records in sound {
        budget.check()?;
        breaches.extend(replay(&facts, &records, &mut reads, budget).err());
    }
    budget.check()?;
    for Breach { key, records, .. } in &mut breaches {
        records.extend(records.clone().iter().filter_map(|&record| sources.get(&(record, *key))));
    }
    Ok((breaches, reads.file(registers, sources)))
}

/// The records of each watch, in the order of their delivery.
fn gather(history: &History, skew: i64) -> Vec<Vec<Record<'_>>> {
    let mut watches = HashMap::<_, Vec<_>>::new();
    for (number, operation) in (0..).zip(&history.operations) {
        if let Some(watch) = history.watch_of(operation).filter(|_| !is_ignored(history, operation)) {
            let (start, end) = widen(operation.start, operation.end, skew);
            watches.entry((history.caller_of(number).client, watch.id)).or_default().push(Record {
                number,
                start,
                end,
                watch,
            });
        }
    }
    let mut watches = watches.into_values().sorted_unstable_by_key(|records| records[0].number).collect_vec();
    for records in &mut watches {
        records.sort_by_key(|record| record.watch.seq);
        records.dedup_by_key(|record| record.watch.seq);
    }
    watches
}

/// A stretch is checked once it is over, so that an event that is only late is not called missing.
fn replay(facts: &Facts, records: &[Record], reads: &mut Reads, budget: &Budget) -> Result<(), Breach<u32>> {
    let first = &records[0];
    let (range, called) =
        (first.watch.range(), if first.watch.seq == 0 { first.start } else { reads.origin });
    let (mut stream, mut stretch) = (Stream::new(), Stretch::default());
    let close = |stretch: &mut Stretch, stream: &Stream<u32>, reads: &mut Reads| {
        budget
            .check()
            .map_or(Ok(()), |()| std::mem::take(stretch).check(facts, &range, &stream.lanes, called, reads))
    };
    for &Record { number, end, watch, .. } in records {
        if watch.seq != stream.next_seq {
            close(&mut stretch, &stream, reads)?;
        }
        stream.open(watch);
        for event in &watch.events {
            if matches!(event, Event::Reset) {
                close(&mut stretch, &stream, reads)?;
            } else if let Phase::Snapshot(_) = stream.phase {
                stretch.snapshot.get_or_insert_default();
            }
            let is_adjacent = matches!(event, Event::Change(change) if stream.is_adjacent(change));
            stream.take(facts.history, event, &number)?;
            match (event, &stream.phase, &mut stretch.snapshot) {
                (Event::Change(change), Phase::Live, _) => stretch.deliver(change, number, is_adjacent),
                (Event::Change(change), Phase::Snapshot(_), Some(snapshot)) => {
                    snapshot.insert(change.key, (*change, number));
                    let start = facts.changes[change.key].written_from(change.version).max(called);
                    let read = Access::new(number, change.key, Role::Equals, change.value);
                    reads.add_snapshot(
                        Access { start: start.min(end), end, ..read }.with_version(Some(change.version)),
                    );
                }
                _ => {}
            }
        }
    }
    close(&mut stretch, &stream, reads)
}
