//! Joins histories that were read apart, each of which has numbered its own keys, values and labels.

use super::watch::Event;
use super::*;

impl History {
    /// Adds the records of `piece`, a later part of the same file whose lines count from `first_line`.
    pub(crate) fn append(&mut self, piece: History, first_line: u64) {
        let labels: Vec<_> = piece.labels.iter().map(|label| self.labels.intern(label)).collect();
        let label = |id: LabelId| labels.get(id as usize).copied().unwrap_or(id);
        let keys: Vec<_> = (0..piece.key_count() as KeyId)
            .map(|id| piece.key(id))
            .map(|(namespace, key)| self.intern_key(label(namespace), key))
            .collect();
        let values: Vec<_> = piece.values.iter().map(|value| self.values.intern(value)).collect();
        let key = |id: KeyId| keys[id as usize];
        let value = |id: ValueId| values.get(id as usize).copied().unwrap_or(id);
        let renumber = |observations: &mut [Observation]| {
            for observation in observations {
                (observation.key, observation.value) = (key(observation.key), observation.value.map(value));
            }
        };
        let callers: Vec<_> = (piece.callers.iter())
            .map(|&Caller { client, user, cluster, region, server }| {
                let [client, user, cluster, region, server] =
                    [client, user, cluster, region, server].map(label);
                self.intern_caller(Caller { client, user, cluster, region, server })
            })
            .collect();

        let first = self.len() as u32;
        self.flaws.extend(piece.flaws.iter().map(|&(operation, flaw)| (first + operation, flaw)));
        self.has_unmarked_bounds |= piece.has_unmarked_bounds;
        self.has_lifetimes |= piece.has_lifetimes;
        let [batches, ranges, watches] =
            [self.batches.len(), self.ranges.len(), self.watches.len()].map(|count| count as u32);
        self.operations.extend(piece.operations.into_iter().map(|operation| Operation {
            action: match operation.action {
                Action::Get(k, v) => Action::Get(key(k), value(v)),
                Action::Put(k, v) => Action::Put(key(k), value(v)),
                Action::Append(k, v) => Action::Append(key(k), value(v)),
                Action::Batch(at) => Action::Batch(batches + at),
                Action::Range(at) => Action::Range(ranges + at),
                Action::Watch(at) => Action::Watch(watches + at),
                Action::Lock(k) => Action::Lock(key(k)),
            },
            caller: callers[operation.caller as usize],
            line: short_line(first_line + u64::from(operation.line)),
            ..operation
        }));
        for mut batch in piece.batches {
            renumber(&mut batch.conditions);
            renumber(&mut batch.reads);
            batch.versions.iter_mut().for_each(|own| own.0 = key(own.0));
            batch.versions.sort_unstable();
            batch.writes.iter_mut().for_each(|write| *write = (key(write.0), value(write.1)));
            for add in &mut batch.adds {
                (add.key, add.amount, add.before) = (key(add.key), value(add.amount), add.before.map(value));
            }
            batch.lifetimes.iter_mut().for_each(|lifetime| lifetime.0 = key(lifetime.0));
            self.batches.push(batch);
        }
        for mut range in piece.ranges {
            renumber(&mut range.entries);
            self.ranges.push(Range { namespace: label(range.namespace), ..range });
        }
        for mut watch in piece.watches {
            for event in &mut watch.events {
                if let Event::Change(change) = event {
                    (change.key, change.value) = (key(change.key), value(change.value));
                }
            }
            self.watches.push(Watch { id: label(watch.id), namespace: label(watch.namespace), ..watch });
        }
        self.etcd.extend(piece.etcd.into_iter().map(|record| Located {
            source: self.sources.len().saturating_sub(1),
            line: short_line(first_line + u64::from(record.line)),
            ..record
        }));
        self.faults.extend(piece.faults);
        self.losses.add(piece.losses.records, piece.losses.writes_from);
    }
}
