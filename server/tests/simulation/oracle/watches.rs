//! Judges polls as they leave a server, and all that a watch tells its caller (I15).

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_proto::ids::{ShardId, Version};
use disco_proto::v1::{Event, EventKind, Polled};
use disco_proto::watch::{Cursor, Events, Keys, Update};
use disco_storage::keys;

use super::history::{Fate, Held, History};
use super::reads::Horizon;
use super::{Oracle, Verdict};

/// What one watch has told, through any number of resumptions.
#[derive(Clone)]
pub struct Watched {
    namespace_id: u32,
    /// Stored keys.
    keys: Keys,
    /// By shard. Until it is first ready, what answers had shown when it began.
    positions: BTreeMap<u32, Version>,
    /// By shard, when it began.
    horizons: Vec<Horizon>,
    /// The keys so far, while a snapshot is being given.
    snapshot: Option<BTreeMap<Bytes, Held>>,
    is_ready: bool,
    /// Its namespace has kept all history since before it began.
    must_not_reset: bool,
}

/// A version, a kind, a stored key and a value.
type Change = (Version, EventKind, Bytes, Bytes);

fn is_safe(history: &History, position: Version) -> bool {
    position <= history.safe && (position.counter() == 0 || history.fate(position) == Fate::Safe)
}

impl Watched {
    fn changes(&self, history: &History, after: Version, through: Version) -> Vec<Change> {
        let mut changes = Vec::new();
        let entries = history.entries.range(after..).filter(|(at, _)| **at > after);
        for (&at, (_, entry)) in
            entries.take_while(|(at, _)| **at <= through).filter(|(_, it)| it.1.renews.is_none())
        {
            for (index, write) in entry.writes.iter().enumerate().filter(|(_, it)| self.keys.cover(&it.key)) {
                let removal = if entry.by_owner { EventKind::Expire } else { EventKind::Delete };
                let kind = if write.value.is_some() { EventKind::Put } else { removal };
                if entry.writes[index + 1..].iter().all(|later| later.key != write.key) {
                    changes.push((at, kind, write.key.clone(), write.value.clone().unwrap_or_default()));
                }
            }
        }
        changes
    }
}

impl Oracle {
    pub(super) fn check_polled(&mut self, pid: u32, polled: &Polled) -> Verdict {
        self.trace.count("turns at the lock", polled.is_free.into());
        let events = Events::parse(polled.events.clone()).unwrap().map(|event| (event.shard, event.version));
        for (shard, version) in events.chain(polled.shards.iter().copied().zip(polled.positions.clone())) {
            let history = &mut self.histories[shard as usize];
            ensure!(
                is_safe(history, Version(version)),
                "I15: p{pid} tells of {version:#x} of shard {shard} before it is safely synced"
            );
            history.shown = history.shown.max(Version(version));
        }
        Ok(())
    }

    pub fn keep_all_history(&mut self, namespace_id: u32) {
        self.with_all_history = Some(namespace_id);
    }

    pub fn begin_watch(&self, namespace_id: u32, keys: &Keys, with_snapshot: bool) -> Watched {
        Watched {
            namespace_id,
            keys: Keys { prefix: keys::stored(namespace_id, &keys.prefix), exact: keys.exact },
            positions: (0..).zip(self.histories.iter().map(|history| history.shown)).collect(),
            horizons: (0..self.histories.len() as u32).map(|shard| self.horizon(ShardId(shard))).collect(),
            snapshot: with_snapshot.then(BTreeMap::new),
            is_ready: false,
            must_not_reset: self.with_all_history == Some(namespace_id),
        }
    }

    /// Whether a watch with this cursor has had every change so far.
    pub fn has_caught_up(&self, watched: &Watched) -> bool {
        let is_behind = |(&shard, &position): (&u32, &Version)| {
            let history = &self.histories[shard as usize];
            !watched.changes(history, position, history.safe).is_empty()
        };
        watched.snapshot.is_none() && watched.is_ready && !watched.positions.iter().any(is_behind)
    }

    /// `cursor` is the one that comes with the update, if it can resume.
    pub fn check_update(
        &mut self,
        watched: &mut Watched,
        update: &Update,
        cursor: Option<&Cursor>,
    ) -> Verdict {
        match update {
            Update::Reset => {
                self.trace.count("watches reset", 1);
                ensure!(
                    !watched.must_not_reset || watched.snapshot.is_some(),
                    "I15: a watch is reset in spite of its history"
                );
                watched.snapshot = Some(BTreeMap::new());
            }
            Update::Present(events) => {
                let snapshot =
                    watched.snapshot.as_mut().ok_or("I15: a watch gives keys outside a snapshot")?;
                for event in events.clone() {
                    let key = keys::stored(watched.namespace_id, &event.key);
                    ensure!(
                        snapshot.keys().next_back() < Some(&key),
                        "I15: a watch's snapshot is out of order"
                    );
                    snapshot.insert(key, Some((Version(event.version), event.value.clone())));
                }
            }
            Update::Ready(cursor) => self.check_ready(watched, cursor)?,
            Update::Changes(events) => self.check_events(watched, &Vec::from_iter(events.clone()))?,
            Update::Progress(_) => self.trace.count("marks checked", 1),
        }
        for &(shard, position) in cursor.iter().flat_map(|cursor| cursor.positions()) {
            let (history, position) = (&self.histories[shard as usize], Version(position));
            let before = watched.positions.insert(shard, position).unwrap_or_default();
            ensure!(
                is_safe(history, position) && position >= before,
                "I15: shard {shard} has a wrong position, {:#x}",
                position.0
            );
            if let Some((Version(missed), ..)) = watched.changes(history, before, position).first() {
                let how = if Version(*missed).epoch() < position.epoch() { " across a takeover" } else { "" };
                return Err(format!("I15: a mark overtakes event {missed:#x} of shard {shard}{how}"));
            }
        }
        Ok(())
    }

    fn check_ready(&self, watched: &mut Watched, cursor: &Cursor) -> Verdict {
        let snapshot = watched.snapshot.take();
        if std::mem::replace(&mut watched.is_ready, true) && snapshot.is_none() {
            self.trace.count("watches resumed", 1);
            return Ok(());
        }
        let began = std::mem::take(&mut watched.positions);
        let mut held = BTreeMap::new();
        for &(shard, position) in cursor.positions() {
            let (history, position) = (&self.histories[shard as usize], Version(position));
            let is_watched = |key: &[u8]| watched.keys.cover(key);
            let least = self.after_commits(ShardId(shard), &watched.horizons[shard as usize], is_watched)?;
            ensure!(position >= began[&shard].max(least), "I15: a watch begins in the past of shard {shard}");
            watched.positions.insert(shard, position);
            let covered = history.keys().filter(|key| watched.keys.cover(key));
            held.extend(covered.filter_map(|key| Some((key.clone(), Some(history.held(key, position)?)))));
        }
        self.trace.count("snapshots of watches checked", usize::from(snapshot.is_some()));
        ensure!(
            snapshot.is_none_or(|snapshot| snapshot == held),
            "I15: a watch's snapshot is not that of its cursor"
        );
        Ok(())
    }

    fn check_events(&self, watched: &mut Watched, events: &[Event]) -> Verdict {
        ensure!(
            watched.is_ready && watched.snapshot.is_none(),
            "I15: a watch gives changes before it is ready"
        );
        self.trace.count("events checked", events.len());
        for run in events.chunk_by(|a, b| a.shard == b.shard) {
            let (shard, last) = (ShardId(run[0].shard), Version(run[run.len() - 1].version));
            let before = watched.positions.insert(shard.0, last).ok_or("I15: an event of another shard")?;
            let change = |it: &Event| {
                (
                    Version(it.version),
                    it.kind(),
                    keys::stored(watched.namespace_id, &it.key),
                    it.value.clone(),
                )
            };
            let (got, due): (Vec<_>, _) = (
                run.iter().map(change).collect(),
                watched.changes(&self.histories[shard.0 as usize], before, last),
            );
            let brief = |changes: &[Change]| {
                Vec::from_iter(changes.iter().map(|(at, kind, ..)| format!("{kind:?} {:#x}", at.0)))
            };
            ensure!(
                got == due,
                "I15: a watch gets {:?} of shard {shard}, which had {:?}",
                brief(&got),
                brief(&due)
            );
        }
        Ok(())
    }
}
