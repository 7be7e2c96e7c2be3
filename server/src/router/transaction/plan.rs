//! Cuts a transaction into a part for each shard, and puts the parts' results back in the caller's order.

use bytes::Bytes;
use disco_proto::ids::ShardId;
use disco_proto::internal::{self, Unmet};
use disco_proto::limits::MAX_BATCH_BYTES;
use disco_proto::v1::change::Action;
use disco_proto::v1::{Failure, TransactResponse, Transaction};
use disco_proto::validate;
use disco_storage::log::{self, Cause};

use crate::shard::host::refusal_of;

/// What a first attempt may read: for each key, and in all. One that needs more says so, and is tried again.
const FIRST_ROOM: (usize, usize) = (4 << 10, 1 << 20);

/// It follows from the request alone, so every attempt at a request has the same parts in the same order.
pub struct Plan {
    namespace_id: u32,
    pub begun_us: u64,
    /// The home's is the first.
    pub parts: Vec<Part>,
}

pub struct Part {
    pub shard: ShardId,
    asked: Transaction,
    /// The places of its conditions, reads and changes in the whole transaction.
    conditions: Vec<usize>,
    reads: Vec<usize>,
    changes: Vec<usize>,
    room: usize,
    /// The size of the values that it has read, as last heard.
    pub bytes_read: usize,
}

impl Plan {
    pub fn new(namespace_id: u32, whole: Transaction, shard_of: impl Fn(&Bytes) -> ShardId) -> Self {
        let Transaction { request_id, conditions, reads, changes, begun_us } = whole;
        let mut plan = Self { namespace_id, begun_us, parts: Vec::new() };
        let room = room_for(reads.len()) / reads.len().max(1);
        // In the order in which `validate::transaction` looks for the home's key.
        for (place, change) in changes.into_iter().enumerate() {
            let part = plan.part_of(shard_of(&change.key));
            part.changes.push(place);
            part.asked.changes.push(change);
        }
        for (place, key) in reads.into_iter().enumerate() {
            let part = plan.part_of(shard_of(&key));
            part.reads.push(place);
            part.asked.reads.push(key);
            part.room += room;
        }
        for (place, condition) in conditions.into_iter().enumerate() {
            let part = plan.part_of(shard_of(&condition.key));
            part.conditions.push(place);
            part.asked.conditions.push(condition);
        }
        plan.parts[0].asked.request_id = request_id;
        plan
    }

    fn part_of(&mut self, shard: ShardId) -> &mut Part {
        let index = self.parts.iter().position(|part| part.shard == shard).unwrap_or_else(|| {
            let (conditions, reads, changes) = Default::default();
            let asked = Transaction::default();
            self.parts.push(Part { shard, asked, conditions, reads, changes, room: 0, bytes_read: 0 });
            self.parts.len() - 1
        });
        &mut self.parts[index]
    }

    pub fn message(&self, index: usize, has_locks: bool) -> internal::Part {
        let Part { asked, room, .. } = &self.parts[index];
        // The home reads last, and so keeps the sum within the limit.
        let others = if index == 0 { self.parts[1..].iter().map(|part| part.bytes_read).sum() } else { 0 };
        let room = (*room).min(MAX_BATCH_BYTES.saturating_sub(others)) as u64;
        internal::Part { namespace_id: self.namespace_id, transaction: Some(asked.clone()), room, has_locks }
    }

    /// With nothing yet of what the others answer.
    pub fn home(&self, has_locks: bool) -> internal::Home {
        internal::Home {
            part: Some(self.message(0, has_locks)),
            has_reads: self.parts.iter().any(|part| !part.reads.is_empty()),
            writes_elsewhere: self.parts[1..].iter().any(Part::writes),
            ..internal::Home::default()
        }
    }

    pub fn check_bytes_read(&self) -> Result<(), Failure> {
        validate::read_bytes(self.parts.iter().map(|part| part.bytes_read).sum())
    }

    /// Gives each part room for what it has read, and a little more. Returns by how much the rooms have grown.
    pub fn make_room(&mut self) -> usize {
        let short = self.parts.iter_mut().filter(|part| part.bytes_read > part.room);
        short
            .map(|part| {
                let room = part.bytes_read + part.bytes_read / 8;
                room - std::mem::replace(&mut part.room, room)
            })
            .sum()
    }

    /// From an index within a part to the one that the home logs.
    pub fn at_home(&self, index: usize, unmet: Unmet) -> Unmet {
        let before: usize = self.parts[..index].iter().map(|part| part.places(&unmet).len()).sum();
        Unmet { index: before as u32 + unmet.index, ..unmet }
    }

    /// What the caller is told of the failure that the home has logged.
    pub fn failure(&self, unmet: Unmet) -> Failure {
        let place = self.parts.iter().flat_map(|part| part.places(&unmet)).nth(unmet.index as usize);
        let condition = place.map_or(0, |&place| place as u32);
        refusal_of(log::Unmet { condition, version: unmet.version, cause: unmet.cause })
    }

    /// `found` has the results of one part after another.
    pub fn response(&self, found: TransactResponse) -> TransactResponse {
        let adds = self.parts.iter().flat_map(|part| {
            let changes = part.changes.iter().zip(&part.asked.changes);
            changes
                .filter(|(_, change)| matches!(change.action, Some(Action::Add(_))))
                .map(|(place, _)| place)
        });
        let reads = in_places(self.parts.iter().flat_map(|part| &part.reads), found.reads);
        TransactResponse { reads, sums: in_places(adds, found.sums) }
    }
}

impl Part {
    pub fn writes(&self) -> bool {
        !self.changes.is_empty()
    }

    fn places(&self, unmet: &Unmet) -> &[usize] {
        if unmet.cause == i32::from(Cause::Condition) { &self.conditions } else { &self.changes }
    }
}

/// What the first attempt at a transaction with so many reads may read.
pub fn room_for(reads: usize) -> usize {
    (reads * FIRST_ROOM.0).min(FIRST_ROOM.1)
}

fn in_places<'a, T>(places: impl Iterator<Item = &'a usize>, results: Vec<T>) -> Vec<T> {
    let mut placed: Vec<_> = places.zip(results).collect();
    placed.sort_by_key(|(place, _)| **place);
    placed.into_iter().map(|(_, result)| result).collect()
}

#[cfg(test)]
mod tests {
    use disco_proto::v1::{Change, Condition, GetResponse};

    use super::*;

    #[test]
    fn results_and_failures_of_parts_return_to_the_callers_places() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..2_000 {
            // A key is its shard, and then its place.
            let mut keys = |least| {
                Vec::from_iter((0..rng.u8(least..7)).map(|place| Bytes::from(vec![rng.u8(..4), place])))
            };
            let (changed, reads, checked) = (keys(0), keys(0), keys(1));
            let action = |key: &Bytes| {
                if key[1].is_multiple_of(3) { Action::Delete(true) } else { Action::Add(key[1].into()) }
            };
            let whole = Transaction {
                changes: changed
                    .iter()
                    .map(|key| Change { key: key.clone(), action: Some(action(key)), ttl_ms: None })
                    .collect(),
                conditions: checked.into_iter().map(|key| Condition { key, version: None }).collect(),
                reads: reads.clone(),
                ..Transaction::default()
            };
            let home = validate::transaction(&whole).unwrap()[0];
            let plan = Plan::new(1, whole, |key| ShardId(key[0].into()));
            assert_eq!(plan.parts[0].shard, ShardId(home.into()));

            let mut found = TransactResponse::default();
            for (index, Part { asked, .. }) in plan.parts.iter().enumerate() {
                found.reads.extend(
                    asked.reads.iter().map(|key| GetResponse { value: key.clone(), ..Default::default() }),
                );
                found.sums.extend(
                    asked.changes.iter().map(|it| i64::from(it.key[1])).filter(|place| place % 3 != 0),
                );
                let checked = (0..).zip(&asked.conditions).map(|(at, it)| (at, &it.key, Cause::Condition));
                for (at, key, cause) in
                    checked.chain((0..).zip(&asked.changes).map(|(at, it)| (at, &it.key, Cause::Overflow)))
                {
                    let unmet = plan.at_home(index, Unmet { index: at, version: 0, cause: cause.into() });
                    assert_eq!(plan.failure(unmet).condition, u32::from(key[1]));
                }
            }
            let response = plan.response(found);
            assert_eq!(Vec::from_iter(response.reads.into_iter().map(|read| read.value)), reads);
            assert_eq!(
                response.sums,
                Vec::from_iter((0..changed.len() as i64).filter(|place| place % 3 != 0))
            );
        }
    }
}
