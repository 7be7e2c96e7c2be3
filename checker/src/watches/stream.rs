//! Checks the order of one watch's events, which needs no other record. The follower shares it.

use std::collections::{BTreeMap, VecDeque};

use hashbrown::HashSet;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::history::watch::{Change, Event, Origin, Positions, Shard, Watch};
use crate::history::{ABSENT, History};
use crate::limits::{KEYS_PER_VERSION, RECENT_EVENTS};
use crate::report::{Breach, Kind, describe};

pub enum Phase {
    /// Before the first `ready`, with the cursor if there is one.
    Starting(Positions),
    /// With its last key.
    Snapshot(Option<Vec<u8>>),
    Live,
    /// Records are missing, so a put may or may not be part of a snapshot.
    Unknown,
}

/// What a watch has said of one shard since its last `reset`. `R` stands for a record.
pub struct Lane<R> {
    /// It claims to have delivered every change above `from`, up to `through`.
    pub from: u64,
    pub through: u64,
    /// The records that said so. No `ready` did where records are missing.
    pub ready: Option<R>,
    pub passed_by: R,
    /// The version of the last event, the events of that version, and whether one was a put.
    last: Option<(u64, R)>,
    siblings: HashSet<u128>,
    has_put: bool,
}

pub struct Stream<R> {
    pub next_seq: u64,
    pub phase: Phase,
    pub lanes: BTreeMap<Shard, Lane<R>>,
    /// The shard and version of the event just before, if that is in the same record.
    previous: Option<(Shard, u64)>,
    recent: VecDeque<(u128, R)>,
}

impl<R: Clone> Lane<R> {
    fn new(from: u64, through: u64, record: &R) -> Self {
        let passed_by = record.clone();
        Self { from, through, ready: None, passed_by, last: None, siblings: HashSet::new(), has_put: false }
    }

    fn pass(&mut self, version: u64, record: &R) {
        if version > self.through {
            (self.through, self.passed_by) = (version, record.clone());
        }
    }
}

impl<R: Clone> Stream<R> {
    pub fn new() -> Self {
        Self {
            next_seq: 0,
            phase: Phase::Unknown,
            lanes: BTreeMap::new(),
            previous: None,
            recent: VecDeque::new(),
        }
    }

    /// How many records it may be holding, and how many hashes.
    pub fn size(&self) -> (usize, usize) {
        (
            3 * self.lanes.len() + self.recent.len(),
            self.lanes.values().map(|lane| lane.siblings.capacity()).sum(),
        )
    }

    /// Comes before the events of each record.
    pub fn open(&mut self, watch: &Watch) {
        match &watch.origin {
            Some(Origin::Now) => self.restart(Phase::Starting(Positions::default())),
            Some(Origin::Cursor(cursor)) => self.restart(Phase::Starting(cursor.clone())),
            Some(Origin::Snapshot) => self.restart(Phase::Snapshot(None)),
            None if watch.seq != self.next_seq => self.restart(Phase::Unknown),
            None => {}
        }
        (self.next_seq, self.previous) = (watch.seq.saturating_add(1), None);
    }

    /// Whether the event just before has the same shard and version.
    pub fn is_adjacent(&self, change: &Change) -> bool {
        self.previous == Some((change.shard, change.version))
    }

    pub fn take(&mut self, history: &History, event: &Event, record: &R) -> Result<(), Breach<R>> {
        let is_adjacent = matches!(event, Event::Change(change) if self.is_adjacent(change));
        self.previous = None;
        match (event, &self.phase) {
            (Event::Change(change), _) => {
                return self.change(history, change, is_adjacent, record).map_err(|(kind, flaw, earlier)| {
                    Breach {
                        kind,
                        detail: format!("{} {flaw}", describe::event(history, change)),
                        key: change.key,
                        records: earlier.into_iter().chain([record.clone()]).collect(),
                    }
                });
            }
            (Event::Reset, _) => self.restart(Phase::Snapshot(None)),
            (Event::Progress(_), Phase::Starting(_) | Phase::Snapshot(_)) => {}
            (Event::Progress(positions), _) | (Event::Ready(positions), Phase::Live) => {
                self.advance(positions, record)
            }
            (Event::Ready(positions), _) => {
                if let Phase::Starting(cursor) = std::mem::replace(&mut self.phase, Phase::Live) {
                    self.advance(&cursor, record);
                }
                self.advance(positions, record);
                self.lanes.values_mut().for_each(|lane| lane.ready = Some(record.clone()));
            }
        }
        Ok(())
    }

    fn restart(&mut self, phase: Phase) {
        *self = Self { phase, next_seq: self.next_seq, ..Self::new() };
    }

    fn advance(&mut self, positions: &Positions, record: &R) {
        self.phase = Phase::Live;
        for &(shard, version) in positions {
            self.lanes
                .entry(shard)
                .or_insert_with(|| Lane::new(version, version, record))
                .pass(version, record);
        }
    }

    /// Fails with what is wrong with it, and the earlier record that shows so.
    fn change(
        &mut self,
        history: &History,
        change: &Change,
        is_adjacent: bool,
        record: &R,
    ) -> Result<(), (Kind, &'static str, Option<R>)> {
        let (&Change { version, shard, .. }, key) = (change, history.key(change.key).1);
        let is_put = change.value != ABSENT;
        match &mut self.phase {
            Phase::Unknown => return Ok(()),
            Phase::Starting(_) => {
                return Err((Kind::ReorderedEvent, "came before the watch was ready", None));
            }
            Phase::Snapshot(_) if !is_put => return Err((Kind::WrongSnapshot, "is in a snapshot", None)),
            Phase::Snapshot(last) => {
                let is_in_order = last.replace(key.into()).is_none_or(|last| last.as_slice() < key);
                return if is_in_order {
                    Ok(())
                } else {
                    Err((Kind::WrongSnapshot, "is out of key order", None))
                };
            }
            Phase::Live => {}
        }
        let (name, below) = (xxh3_128_with_seed(key, version), version.checked_sub(1));
        let is_first = !self.lanes.contains_key(&shard);
        let lane = self.lanes.entry(shard).or_insert_with(|| Lane::new(version, below.unwrap_or(0), record));
        let is_sibling = lane.last.as_ref().is_some_and(|last| last.0 == version);
        let last = || lane.last.as_ref().map(|last| last.1.clone());
        if !is_first && version <= lane.through || is_sibling && lane.siblings.contains(&name) {
            let twin = self.recent.iter().find(|recent| recent.0 == name).map(|recent| recent.1.clone());
            return Err(if twin.is_some() || is_sibling && lane.siblings.contains(&name) {
                (Kind::RepeatedEvent, "was delivered twice", twin.or_else(last))
            } else if lane.ready.is_some() && version <= lane.from {
                (Kind::RepeatedEvent, "is from before the position where the watch began", lane.ready.clone())
            } else if lane.last.as_ref().is_some_and(|last| last.0 > version) {
                (Kind::ReorderedEvent, "came after a higher version of its shard", last())
            } else {
                (
                    Kind::OvertakenEvent,
                    "came after a position that had passed it",
                    Some(lane.passed_by.clone()),
                )
            });
        }
        // Only the keys of a batch share a version with a put.
        if is_sibling && !is_adjacent && (is_put || lane.has_put) {
            return Err((Kind::SplitBatch, "came apart from the rest of its batch", last()));
        }
        if !is_sibling || lane.siblings.len() >= KEYS_PER_VERSION {
            (lane.siblings, lane.has_put) = (HashSet::new(), false);
        }
        lane.siblings.insert(name);
        (lane.last, lane.has_put) = (Some((version, record.clone())), lane.has_put || is_put);
        // More keys of this version may follow.
        lane.pass(below.unwrap_or(0), record);
        if self.recent.len() == RECENT_EVENTS {
            self.recent.pop_front();
        }
        self.recent.push_back((name, record.clone()));
        self.previous = Some((shard, version));
        Ok(())
    }
}
