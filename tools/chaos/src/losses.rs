//! Decides which acknowledged writes WRITE mode was allowed to lose (I4).
//!
//! A version names the epoch of its write, and its place in the shard's log. A write may be lost only if
//! 1. it is unconditional, adds to no counter, and sets no lifetime;
//! 2. its epoch ended, and not in a planned move;
//! 3. no read, event or write of another kind has shown that the log was durable at it or past it; and
//! 4. its server is known to have lost at most twice `batch_size` writes.
//!
//! Such a write goes into the trace as `unknown`. Every other stays `ok`, so the checker finds it if it is lost.

use std::collections::BTreeMap;

use disco_proto::ids::{Epoch, IncarnationId, ShardId, Version};
use serde_json::Value;

use super::observer::Epochs;
use super::workload::Contents;
use super::workload::keys::{Layout, ONCE};

type Ownership = (ShardId, Epoch);

/// Who is charged with a loss: the owner, or the epoch alone if its owner was not seen.
type Loser = Result<IncarnationId, Ownership>;

pub struct Losses<'a> {
    layout: &'a Layout,
    epochs: &'a Epochs,
    /// What was there in the end, if it could be read.
    contents: Option<&'a Contents>,
    logs: BTreeMap<Ownership, Log>,
    lost: BTreeMap<Loser, usize>,
}

#[derive(Default)]
struct Log {
    durable_through: Version,
    first_lost: Option<Version>,
    buffered: Vec<Version>,
}

impl<'a> Losses<'a> {
    pub fn judge(
        layout: &'a Layout,
        epochs: &'a Epochs,
        contents: Option<&'a Contents>,
        records: impl Iterator<Item = Value>,
    ) -> Self {
        let mut losses = Self { layout, epochs, contents, logs: BTreeMap::new(), lost: BTreeMap::new() };
        records.for_each(|record| losses.absorb(&record));
        for (&ownership, log) in &losses.logs {
            let lost =
                log.first_lost.map_or(0, |first| log.buffered.iter().filter(|&&at| at >= first).count());
            *losses.lost.entry(losses.loser(ownership)).or_default() += lost;
        }
        losses
    }

    fn absorb(&mut self, record: &Value) {
        let entries =
            ["entries", "events", "reads"].into_iter().filter_map(|list| record[list].as_array()).flatten();
        for (key, version) in entries.chain([record]).filter_map(versioned_key) {
            let log = self.logs.entry((self.layout.shard_of(key), version.epoch())).or_default();
            if !is_buffered(record) {
                log.durable_through = log.durable_through.max(version);
                continue;
            }
            log.buffered.push(version);
            let is_lost = |contents: &Contents| {
                contents.get(key).map_or(key.starts_with(ONCE), |&last| last < version.0)
            };
            if self.contents.is_some_and(is_lost) {
                log.first_lost = Some(log.first_lost.map_or(version, |first| first.min(version)));
            }
        }
    }

    fn loser(&self, ownership: Ownership) -> Loser {
        self.epochs.ownerships.get(&ownership).map(|seen| seen.owner).ok_or(ownership)
    }

    fn limit(&self) -> usize {
        2 * self.layout.namespace.batch_size as usize
    }

    pub fn may_be_lost(&self, record: &Value) -> bool {
        let Some((key, version)) = versioned_key(record).filter(|_| is_buffered(record)) else {
            return false;
        };
        let ownership @ (shard, epoch) = (self.layout.shard_of(key), version.epoch());
        self.epochs.latest.get(&shard).is_some_and(|&latest| epoch < latest)
            && !self.epochs.ownerships.get(&ownership).is_some_and(|seen| seen.released)
            && self.logs.get(&ownership).is_some_and(|log| version > log.durable_through)
            && self.lost.get(&self.loser(ownership)).is_some_and(|&lost| lost <= self.limit())
    }

    /// How many acknowledged writes are known to be lost.
    pub fn count(&self) -> usize {
        self.lost.values().sum()
    }

    pub fn past_the_limit(&self) -> Option<String> {
        let (worst, limit) = (self.lost.values().max()?, self.limit());
        (*worst > limit).then(|| format!("one server lost {worst} acknowledged writes, and may lose {limit}"))
    }
}

/// In WRITE mode all of a batch is on one key. Only what succeeded has a version.
fn versioned_key(record: &Value) -> Option<(&str, Version)> {
    let key = record["key"].as_str().or_else(|| record["writes"][0]["key"].as_str())?;
    Some((key, Version(record["version"].as_u64()?)))
}

fn is_buffered(record: &Value) -> bool {
    matches!(record["op"].as_str(), Some("put" | "delete" | "batch"))
        && [&record["if_version"], &record["if_absent"], &record["conditions"][0], &record["ttl_ms"]]
            .iter()
            .all(|field| field.is_null())
        && record["writes"]
            .as_array()
            .into_iter()
            .flatten()
            .all(|write| write["add"].is_null() && write["ttl_ms"].is_null())
}

#[cfg(test)]
mod tests {
    use disco_proto::v1::{Namespace, RouteMap};
    use serde_json::json;

    use super::super::observer::Ownership;
    use super::*;

    /// Puts `O1` to `O5` in epoch 1, of which the first `kept` survive. Returns which of them are excused.
    fn excused(kept: u64, released: bool, latest: u32, more: &[Value]) -> Vec<u64> {
        let layout =
            Layout { map: RouteMap::default(), namespace: Namespace { batch_size: 2, ..Default::default() } };
        let epochs = Epochs {
            latest: [(ShardId(0), Epoch(latest))].into(),
            ownerships: [((ShardId(0), Epoch(1)), Ownership { owner: IncarnationId(7), released })].into(),
        };
        let put = |number| json!({"op": "put", "key": format!("O{number}"), "version": version(number)});
        let contents = (1..=kept).map(|number| (format!("O{number}"), version(number))).collect();
        let losses = Losses::judge(&layout, &epochs, Some(&contents), (1..=5).map(put).chain(more.to_vec()));
        assert_eq!((losses.count() as u64, losses.past_the_limit().is_some()), (5 - kept, kept == 0));
        (1..=5).filter(|&number| losses.may_be_lost(&put(number))).collect()
    }

    fn version(counter: u64) -> u64 {
        (1 << 32) + counter
    }

    #[test]
    fn only_a_short_unread_tail_of_a_crashed_epoch_is_excused() {
        let read = json!({"op": "get", "key": "O3", "version": version(3)});
        let range = json!({"op": "getrange", "entries": [{"key": "O2", "version": version(2)}]});
        let conditional = json!({"op": "put", "key": "h", "if_absent": true, "version": version(6)});
        assert_eq!(excused(2, false, 2, &[range]), [3, 4, 5]);
        assert_eq!(excused(2, false, 2, &[read]), [4, 5], "what was read");
        assert_eq!(excused(2, false, 2, &[conditional]), [0; 0], "what came before a durable write");
        let add = json!({"op": "add", "key": "h", "version": version(6)});
        let adds =
            json!({"op": "batch", "writes": [{"key": "h"}, {"key": "h", "add": 1}], "version": version(6)});
        assert_eq!([add, adds].map(|add| excused(2, false, 2, &[add])), [[0; 0]; 2], "an add is durable");
        let put = json!({"op": "put", "key": "h", "ttl_ms": 5, "version": version(6)});
        let batch = json!({"op": "batch", "writes": [{"key": "h", "ttl_ms": 5}], "version": version(6)});
        assert_eq!([put, batch].map(|put| excused(2, false, 2, &[put])), [[0; 0]; 2], "so is a lifetime");
        let watch = json!({"op": "watch", "events": [{"event": "put", "key": "O4", "version": version(4)}]});
        assert_eq!(excused(2, false, 2, &[watch]), [5], "what a watcher saw");
        let txn = json!({"op": "txn", "reads": [{"key": "O4", "version": version(4)}]});
        assert_eq!(excused(2, false, 2, &[txn]), [5], "what a transaction read");
        assert_eq!(excused(2, true, 2, &[]), [0; 0], "a planned move");
        assert_eq!(excused(2, false, 1, &[]), [0; 0], "no takeover");
        assert_eq!(excused(1, false, 2, &[]), [1, 2, 3, 4, 5], "twice the batch size");
        assert_eq!(excused(0, false, 2, &[]), [0; 0], "more than that");
    }
}
