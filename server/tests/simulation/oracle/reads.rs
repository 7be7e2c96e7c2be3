//! Judges gets, ranges and counts.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use disco_proto::ids::{ShardId, Version};
use disco_proto::v1::{Entry, GetResponse, RangeRequest};
use disco_storage::keys;

use super::history::{Fate, Held};
use super::{Oracle, Question, Verdict, lifetimes};

/// A range that fits in one chunk cannot have been resumed.
const ONE_CHUNK_BYTES: usize = 56 << 10;

/// What a call that begins now must see of one shard.
#[derive(Clone)]
pub struct Horizon {
    pub shown: Version,
    /// Buffered writes and their stamps. A read of their keys must show them, unless a crash loses them.
    pub promised: BTreeMap<Version, u64>,
    /// The intents whose commits are safe. A read of their keys must show them.
    pub committed: Vec<Version>,
}

fn is_within(range: &RangeRequest, key: &[u8]) -> bool {
    key.starts_with(&range.prefix) && *key >= *range.start && (range.end.is_empty() || *key < *range.end)
}

impl Oracle {
    pub(super) fn horizon(&self, shard: ShardId) -> Horizon {
        let shown = self.histories[shard.0 as usize].shown;
        let promised = self.promised[shard.0 as usize].range(Version(shown.0 + 1)..);
        let promised = promised.map(|(&version, &stamp)| (version, stamp)).collect();
        Horizon { shown, promised, committed: self.committed_after(shard, shown) }
    }

    pub(super) fn check_get(
        &mut self,
        pid: u32,
        question: &Question,
        key: &[u8],
        read: &GetResponse,
    ) -> Verdict {
        self.trace.event(format_args!("p{pid} reads {} at {:#x}", key.escape_ascii(), read.version));
        self.trace.count("reads checked", 1);
        let seen = BTreeMap::from([(
            keys::stored(question.namespace_id, key),
            read.found.then(|| (Version(read.version), read.value.clone())),
        )]);
        let shard = self.shard_of(question.namespace_id, key);
        self.check_view(question, shard, seen, |other| other == key, false)?;
        let (history, key) = (&self.histories[shard.0 as usize], keys::stored(question.namespace_id, key));
        lifetimes::check_time_left(history, &key, read, question.horizons[&shard].shown)
    }

    pub fn check_range(&mut self, question: &Question, range: &RangeRequest, entries: &[Entry]) -> Verdict {
        self.trace.event(format_args!("a range has {} entries", entries.len()));
        self.trace.count("ranges checked", 1);
        ensure!(!question.was_dropped, "a range is read from a namespace that was dropped");
        self.trace.count("ranges in reverse", usize::from(range.reverse && entries.len() > 1));
        let precedes = |a: &[u8], b: &[u8]| if range.reverse { a > b } else { a < b };
        ensure!(entries.is_sorted_by(|a, b| precedes(&a.key, &b.key)), "a range is out of order");
        ensure!(range.limit == 0 || entries.len() as u64 <= range.limit, "a range is past its limit");
        let end = entries.last().filter(|_| entries.len() as u64 == range.limit).map(|last| &last.key);
        let covers = |key: &[u8]| is_within(range, key) && end.is_none_or(|end| !precedes(end, key));
        ensure!(entries.iter().all(|entry| covers(&entry.key)), "a range has a key outside it");

        let bytes: usize = entries.iter().map(|entry| entry.value.len() + 2 * size_of::<Entry>()).sum();
        self.trace.count("ranges of several chunks", usize::from(bytes > 2 * ONE_CHUNK_BYTES));
        let id = question.namespace_id;
        let home = self.namespaces[&id].range_token(range).map(|token| self.shard_at(token));
        let is_snapshot = bytes < ONE_CHUNK_BYTES || home.is_some();
        let mut views = vec![BTreeMap::new(); self.histories.len()];
        for entry in entries {
            let held = Some((Version(entry.version), entry.value.clone()));
            views[self.shard_of(id, &entry.key).0 as usize].insert(keys::stored(id, &entry.key), held);
        }
        for (shard, mut seen) in (0..).map(ShardId).zip(views) {
            let known =
                self.histories[shard.0 as usize].keys().filter(|key| keys::namespace_of(key) == Some(id));
            for key in known.filter(|key| covers(&key[keys::NAMESPACE_BYTES..])) {
                seen.entry(key.clone()).or_insert(None);
            }
            if is_snapshot {
                self.check_view(question, shard, seen, covers, home == Some(shard))?;
                continue;
            }
            for (key, held) in seen {
                let user_key = key.slice(keys::NAMESPACE_BYTES..);
                self.check_view(
                    question,
                    shard,
                    BTreeMap::from([(key, held)]),
                    |other| other == user_key,
                    false,
                )?;
            }
        }
        Ok(())
    }

    /// It must be a sum of what each shard held at one safe moment that is no older than the call.
    pub fn check_count(&mut self, question: &Question, range: &RangeRequest, count: u64) -> Verdict {
        self.trace.event(format_args!("a range counts {count}"));
        self.trace.count("counts checked", 1);
        ensure!(!question.was_dropped, "a range is counted in a namespace that was dropped");
        let is_counted = |key: &[u8]| {
            keys::namespace_of(key) == Some(question.namespace_id)
                && is_within(range, &key[keys::NAMESPACE_BYTES..])
        };
        let mut sums = BTreeSet::from([0]);
        for (shard, horizon) in &question.horizons {
            let history = &self.histories[shard.0 as usize];
            let is_ours = |stamp: u64| self.issued[stamp as usize].namespace_id == question.namespace_id;
            let promised = horizon
                .promised
                .iter()
                .filter(|&(&at, &stamp)| is_ours(stamp) && history.fate(at) == Fate::Safe);
            let least = promised
                .fold(self.after_commits(*shard, horizon, is_counted)?, |least, (&at, _)| least.max(at));
            let count_at =
                |at| history.keys().filter(|key| is_counted(key) && history.held(key, at).is_some()).count();
            let counts: BTreeSet<_> = history.safe_states(least).map(count_at).collect();
            sums = sums.iter().flat_map(|sum| counts.iter().map(move |&count| sum + count as u64)).collect();
        }
        let limited = |sum: u64| if range.limit == 0 { sum } else { sum.min(range.limit) };
        ensure!(sums.iter().any(|&sum| limited(sum) == count), "a range counts {count}, and held {sums:?}");
        Ok(())
    }

    /// `seen` must be one safe state of the shard, and no older than the call. An atomic read must also come between
    /// transactions.
    fn check_view(
        &mut self,
        question: &Question,
        shard: ShardId,
        seen: BTreeMap<Bytes, Held>,
        covers: impl Fn(&[u8]) -> bool,
        is_atomic: bool,
    ) -> Verdict {
        let is_read = |key: &[u8]| {
            keys::namespace_of(key) == Some(question.namespace_id) && covers(&key[keys::NAMESPACE_BYTES..])
        };
        let horizon = &question.horizons[&shard];
        let mut least = self.after_commits(shard, horizon, is_read)?;
        let history = &mut self.histories[shard.0 as usize];
        for (&version, &stamp) in &horizon.promised {
            let issued = &self.issued[stamp as usize];
            if issued.namespace_id == question.namespace_id && issued.keys().any(&covers) {
                match history.fate(version) {
                    Fate::Safe => least = least.max(version),
                    Fate::Lost => {}
                    Fate::Open => {
                        let version = version.0;
                        return Err(format!(
                            "I4: a read of shard {shard} does not wait for write {version:#x}"
                        ));
                    }
                }
            }
        }
        for (version, _) in seen.values().flatten() {
            let fate = history.fate(*version);
            ensure!(
                fate == Fate::Safe,
                "I3: a read of shard {shard} shows write {:#x}, which is {fate:?}",
                version.0
            );
        }
        let Some(at) = history.explain(least, &seen).next() else {
            let version = |held: &Held| held.as_ref().map_or(0, |(version, _)| version.0);
            let (key, held) = seen.iter().find(|(key, held)| history.held(key, least) != **held).unwrap();
            return Err(format!(
                "stale read: shard {shard} shows {} at {:#x}, and had it at {:#x} before the call",
                key[keys::NAMESPACE_BYTES..].escape_ascii(),
                version(held),
                version(&history.held(key, least))
            ));
        };
        let is_between = |at| !history.open_intents(at).flat_map(|it| &it.writes).any(|it| is_read(&it.key));
        ensure!(
            !is_atomic || history.explain(least, &seen).any(is_between),
            "I16: a range of shard {shard} is read in the middle of a transaction"
        );
        history.shown = history.shown.max(at);
        Ok(())
    }
}
