//! Every call of the Rust client, on hot and cold keys.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use disco_client::{Batch, Bytes, Client, Condition, Error, Range, Recorder, Version};
use futures::TryStreamExt;

use super::caller::Caller;
use super::keys::Group;

/// Short ones leave outcomes unknown, and long ones are retried at a shard's next owner.
pub const TIMEOUTS_MS: [u64; 6] = [50, 150, 150, 400, 400, 5_000];
/// Of a batch that adds to several keys. Many of those with unknown outcomes would be too hard to check.
const TIED_ADDS_TIMEOUT: Duration = Duration::from_secs(5);

/// `recorder` is that of the caller's client, and `untraced` a client that has none.
pub async fn run(caller: Caller, recorder: Recorder, untraced: Client) {
    let mut mixed = Mixed { caller, recorder, untraced, versions: HashMap::new() };
    while let Some(timeout) = mixed.caller.next_timeout(0..20, &TIMEOUTS_MS).await {
        mixed.round(timeout).await;
    }
}

struct Mixed {
    caller: Caller,
    recorder: Recorder,
    untraced: Client,
    /// What it last knew of each key, so that conditions often hold.
    versions: HashMap<String, Version>,
}

impl Mixed {
    async fn round(&mut self, timeout: Duration) {
        let (client, rng) = (&self.caller.client.with_timeout(timeout), &mut self.caller.rng);
        let choice = rng.u8(..if self.caller.shared.layout.has_format_2() { 100 } else { 64 });
        let group = match choice {
            0..70 => Group::pick(rng),
            70..85 => Group::to_delete(rng),
            _ => Group::of_sums(rng),
        };
        let outcome = match choice {
            0..64 | 70..82 => self.call(client, &group).await,
            64 => return self.get_many(timeout).await,
            65 => return self.put_many(client).await,
            66..68 | 82 => client.count(self.bounded(&group, true)).await.map(drop),
            68..70 | 83 => {
                let range = self.bounded(&group, true);
                read(client, if self.caller.rng.u8(..4) > 0 { range.reverse() } else { range }).await
            }
            84 => client.delete_range(self.bounded(&group, false)).await.map(drop),
            _ => self.call_on_counter(client, &group).await,
        };
        self.caller.shared.count(outcome).ok();
    }

    /// One of the calls of format 1.
    async fn call(&mut self, client: &Client, group: &Group) -> Result<(), Error> {
        let (key, value) = (group.key(&mut self.caller.rng), self.caller.shared.unique_value());
        let condition = self.condition(&key);
        let result = match self.caller.rng.u8(..100) {
            0..38 => client.get(&key).await.map(|entry| entry.map(|entry| entry.version)),
            38..60 => client.put(&key, value).await.map(Some),
            60..65 => client.delete(&key).await.map(|_| None),
            65..80 => client.put_if(&key, value, condition).await.map(Some),
            80..84 => client.delete_if(&key, condition).await.map(|_| None),
            84..94 => client.batch(self.batch(group, &key).put(&key, value)).await.map(Some),
            _ => return read(client, self.range(group)).await,
        };
        let conflict = result.as_ref().err().and_then(Error::conflict);
        match conflict.map_or(result, |conflict| Ok(conflict.found_version))? {
            Some(version) => self.versions.insert(key, version),
            None => self.versions.remove(&key),
        };
        Ok(())
    }

    async fn call_on_counter(&mut self, client: &Client, group: &Group) -> Result<(), Error> {
        let (rng, shared) = (&mut self.caller.rng, &self.caller.shared);
        let (key, other) = (group.key(rng), group.key(rng));
        match rng.u8(..20) {
            0..11 => client.add(key, 1).await.map(drop),
            11..15 => client.get(key).await.map(drop),
            15 => client.delete(key).await.map(drop),
            16 => client.apply(Batch::new().put(&key, shared.unique_value()).add(&key, -7)).await.map(drop),
            17..19 if shared.layout.keeps_groups_together() => {
                let patient = client.with_timeout(shared.timeout.unwrap_or(TIED_ADDS_TIMEOUT));
                patient.apply(Batch::new().add(key, 1).add(other, 1)).await.map(drop)
            }
            _ => client.apply(Batch::new().add(&key, 3).add(&key, -2)).await.map(drop),
        }
    }

    /// A traced client would read the keys one by one, and not as every other does.
    async fn get_many(&mut self, timeout: Duration) {
        let (keys, shared) = (self.several_keys(), &self.caller.shared);
        let namespace = Arc::from(shared.layout.namespace.name.as_str());
        let recordings: Vec<_> =
            keys.iter().filter_map(|key| self.recorder.get(&namespace, &Bytes::from(key.clone()))).collect();
        let outcomes = self.untraced.with_timeout(timeout).get_many(&keys).await;
        let outcomes = outcomes.unwrap_or_else(|error| vec![Err(error); keys.len()]);
        for (recording, outcome) in recordings.into_iter().zip(outcomes) {
            recording.read(&shared.count(outcome));
        }
    }

    async fn put_many(&mut self, client: &Client) {
        let (keys, shared) = (self.several_keys(), &self.caller.shared);
        let pairs: Vec<_> = keys.into_iter().map(|key| (key, shared.unique_value())).collect();
        match client.put_many(pairs).await {
            Ok(outcomes) => outcomes.into_iter().for_each(|outcome| drop(shared.count(outcome))),
            Err(error) => shared.check(&error),
        }
    }

    fn several_keys(&mut self) -> BTreeSet<String> {
        let rng = &mut self.caller.rng;
        (0..rng.u8(2..8)).map(|_| Group::pick(rng).key(rng)).collect()
    }

    fn condition(&self, key: &str) -> Condition {
        self.versions.get(key).map_or(Condition::Absent, |&version| Condition::Version(version))
    }

    /// Only in LOCALITY mode may a batch have several keys.
    fn batch(&mut self, group: &Group, key: &str) -> Batch {
        let is_local = self.caller.shared.layout.keeps_groups_together();
        let mut batch = Batch::new();
        for _ in 0..self.caller.rng.u8(1..4) {
            let key = if is_local { group.key(&mut self.caller.rng) } else { key.to_owned() };
            batch = match self.caller.rng.u8(..4) {
                0 => batch.require(&key, self.condition(&key)),
                1 => batch.delete(key),
                _ => batch.put(key, self.caller.shared.unique_value()),
            };
        }
        batch
    }

    fn range(&mut self, group: &Group) -> Range {
        match self.caller.rng.u8(..6) {
            0 => group.with_neighbours().limit(self.caller.rng.u64(1..20)),
            1 => group.with_neighbours().start_after(group.key(&mut self.caller.rng)).limit(12),
            2 => group.range().keys_only(),
            _ => group.range(),
        }
    }

    fn bounded(&mut self, group: &Group, may_be_limited: bool) -> Range {
        let rng = &mut self.caller.rng;
        let (a, b) = (group.key(rng), group.key(rng));
        let range = if rng.u8(..3) == 0 { group.with_neighbours() } else { group.range() };
        let range = match rng.u8(..6) {
            0 => range.start(a),
            1 => range.end(a),
            2 => range.start_after(a),
            3 => range.start((&a).min(&b)).end((&a).max(&b)),
            _ => range,
        };
        if may_be_limited && rng.u8(..3) == 0 { range.limit(rng.u64(1..6)) } else { range }
    }
}

pub async fn read(client: &Client, range: Range) -> Result<(), Error> {
    client.get_range(range).try_for_each(async |_| Ok(())).await
}
