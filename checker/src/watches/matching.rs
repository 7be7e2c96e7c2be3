//! Learns the version of a transaction's write from a watch, even where its value repeats.
//!
//! The calls before and after the write bound its version. If a watch delivered every change between those bounds,
//! and just one of them left that value, then that one is the write.

use itertools::Itertools;
use rayon::prelude::*;

use super::Record;
use super::changes::shows_version;
use super::removals::rank;
use super::stream::Stream;
use super::txns::{VersionSources, lacks_version};
use crate::budget::{Budget, Spent};
use crate::history::access::Register;
use crate::history::splitter::Splitter;
use crate::history::watch::{Change, Event, Shard};
use crate::history::{History, ValueId};
use crate::latest::Latest;

/// Each write that is placed narrows the bounds of its neighbours, but few gain from more rounds than this.
const ROUNDS: usize = 4;

/// What watches delivered of one key.
#[derive(Clone, Default)]
struct Delivered {
    shard: Option<Shard>,
    /// The value, version and record of each put and delete.
    events: Vec<(ValueId, u64, u32)>,
    /// No change is missing above the first version of each, up to the second.
    spans: Vec<(u64, u64)>,
}

pub fn learn_versions(
    history: &History,
    splitter: &Splitter,
    watches: &[Vec<Record>],
    registers: &mut [Register],
    budget: &Budget,
) -> Result<VersionSources, Spent> {
    let needs = |register: &Register| register.accesses.iter().any(|write| lacks_version(history, write));
    let mut keys: Vec<_> =
        registers.iter().map(|register| needs(register).then(Delivered::default)).collect();
    if keys.iter().all(Option::is_none) {
        return Ok(VersionSources::new());
    }
    for record in watches.iter().flatten() {
        for &Change { key, value, version, shard, expired } in record.watch.changes() {
            if let Some(delivered) = keys[key as usize].as_mut().filter(|_| !expired) {
                delivered.shard = Some(shard);
                delivered.events.push((value, version, record.number));
            }
        }
    }
    for records in watches {
        note_spans(history, splitter, records, &mut keys, budget)?;
    }
    let learn = |(register, delivered): (&mut Register, Option<Delivered>)| {
        delivered.map_or(Vec::new(), |delivered| delivered.place_writes(history, register))
    };
    let learnt: Vec<_> = registers.par_iter_mut().zip(keys).map(learn).collect();
    let of_key =
        |(key, learnt): (_, Vec<_>)| learnt.into_iter().map(move |(txn, record)| ((txn, key), record));
    Ok((0..).zip(learnt).flat_map(of_key).collect())
}

/// Stops at the first flaw of the watch, which is reported elsewhere.
fn note_spans(
    history: &History,
    splitter: &Splitter,
    records: &[Record],
    keys: &mut [Option<Delivered>],
    budget: &Budget,
) -> Result<(), Spent> {
    let (range, mut stream) = (records[0].watch.range(), Stream::new());
    let mut close = |stream: &Stream<()>| {
        for key in (!stream.lanes.is_empty()).then(|| splitter.covered_by(&range)).into_iter().flatten() {
            if let Some(Delivered { shard: Some(shard), spans, .. }) = &mut keys[key as usize] {
                spans.extend(stream.lanes.get(shard).map(|lane| (lane.from, lane.through)));
            }
        }
        budget.check()
    };
    for Record { watch, .. } in records {
        if watch.seq != stream.next_seq {
            close(&stream)?;
        }
        stream.open(watch);
        for event in &watch.events {
            if matches!(event, Event::Reset) {
                close(&stream)?;
            }
            if stream.take(history, event, &()).is_err() {
                return Ok(());
            }
        }
    }
    close(&stream)
}

impl Delivered {
    /// Returns each transaction that was placed, with the record of its event.
    fn place_writes(mut self, history: &History, register: &mut Register) -> Vec<(u32, u32)> {
        self.events.sort_unstable();
        self.events.dedup_by_key(|event| (event.0, event.1));
        let spans = Latest::new(self.spans.iter().map(|&(from, through)| (rank(from), rank(through), ())));
        let mut learnt = Vec::new();
        for _ in 0..ROUNDS {
            let shown = || register.accesses.iter().filter(shows_version);
            let taken = shown().filter(|access| access.writes()).map(|write| write.version);
            let taken = taken.sorted_unstable().collect_vec();
            self.events.retain(|event| taken.binary_search(&event.1).is_err());
            let earlier =
                Latest::new(shown().map(|access| (access.end, rank(access.version), access.version)));
            let later =
                Latest::new(shown().map(|access| (!access.start, !rank(access.version), access.version)));
            let (before, mut is_taken) = (learnt.len(), vec![false; self.events.len()]);
            for write in register.accesses.iter_mut().filter(|write| lacks_version(history, write)) {
                let above = earlier.by(write.start - 1).map_or(0, |(_, version)| version);
                let Some((_, through)) = (!write.end).checked_sub(1).and_then(|time| later.by(time)) else {
                    continue;
                };
                let [first, end] = [above, through]
                    .map(|version| self.events.partition_point(|e| (e.0, e.1) <= (write.value, version)));
                if end == first + 1
                    && spans.reaches(rank(above), rank(through))
                    && !std::mem::replace(&mut is_taken[first], true)
                {
                    *write = write.with_version(Some(self.events[first].1));
                    learnt.push((write.operation, self.events[first].2));
                }
            }
            if learnt.len() == before {
                break;
            }
        }
        learnt
    }
}
