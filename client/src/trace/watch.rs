//! Records what a watch delivers.

use std::mem;
use std::sync::Arc;

use disco_proto::v1::EventKind;
use disco_proto::watch::{Cursor, EventRef, Events, Start, Update};
use serde_json::Value;

use super::record::{Object, Operation};
use super::{Recorder, Trace};
use crate::Watch;

pub(crate) struct WatchRecording {
    recorder: Recorder,
    namespace: Arc<str>,
    watch: Arc<Watch>,
    id: u64,
    delivered: u64,
    /// When the last delivery ended, or the watch was called.
    since: u64,
}

/// One update of a watch, without the keys that the trace's sample leaves out.
pub(super) struct Delivery {
    watch: Arc<Watch>,
    id: u64,
    number: u64,
    one_in: u64,
    update: Update,
}

impl WatchRecording {
    pub(super) fn new(recorder: Recorder, namespace: Arc<str>, watch: &Watch) -> Self {
        let (watch, id) = (Arc::new(watch.clone()), getrandom::u64().unwrap_or_else(|_| Trace::now()));
        Self { recorder, namespace, watch, id, delivered: 0, since: Trace::now() }
    }

    pub fn note(&mut self, update: &Update) {
        let trace = &self.recorder.trace;
        let sampled = |events: &Events| events.iter().filter(|it| trace.records(it.key)).collect();
        let update = match update {
            Update::Present(events) => Update::Present(sampled(events)),
            Update::Changes(events) => Update::Changes(sampled(events)),
            other => other.clone(),
        };
        if matches!(&update, Update::Present(events) | Update::Changes(events) if events.is_empty()) {
            return;
        }
        let (watch, id, number, one_in) = (self.watch.clone(), self.id, self.delivered, trace.one_in);
        let (delivery, now) = (Box::new(Delivery { watch, id, number, one_in, update }), Trace::now());
        self.delivered += 1;
        self.recorder.push(
            &self.namespace,
            Operation::Watch(delivery),
            None,
            mem::replace(&mut self.since, now)..now,
        );
    }
}

impl Delivery {
    pub fn footprint(&self) -> usize {
        match &self.update {
            Update::Present(events) | Update::Changes(events) => events.bytes(),
            Update::Ready(cursor) | Update::Progress(cursor) => size_of_val(cursor.positions()),
            Update::Reset => 0,
        }
    }

    pub fn describe(&self, line: Object) -> Object {
        let Watch { keys, start } = &*self.watch;
        let (from, resumed) = match start {
            Start::Now => ("now", None),
            Start::Snapshot => ("snapshot", None),
            Start::Cursor(cursor) => ("cursor", (self.number == 0).then(|| positions(cursor))),
        };
        let events = match &self.update {
            Update::Present(events) | Update::Changes(events) => events.iter().map(change).collect(),
            Update::Reset => vec![event("reset")],
            Update::Ready(cursor) => vec![event("ready").with("positions", positions(cursor))],
            Update::Progress(cursor) => vec![event("progress").with("positions", positions(cursor))],
        };
        line.with("watch", format!("{:016x}", self.id))
            .with("seq", self.number)
            .bytes(if keys.exact { "key" } else { "prefix" }, &keys.prefix)
            .with("from", from)
            .with_some("positions", resumed)
            .with_some("sample", (self.one_in > 1).then_some(self.one_in))
            .with("events", Value::from_iter(events))
    }
}

fn event(kind: &str) -> Object {
    Object::default().with("event", kind)
}

fn change(change: EventRef<'_>) -> Object {
    let line = match change.kind {
        EventKind::Put => event("put").bytes("value", change.value),
        EventKind::Expire => event("expire"),
        _ => event("delete"),
    };
    line.bytes("key", change.key).with("version", change.version).with("shard", change.shard)
}

fn positions(cursor: &Cursor) -> Object {
    cursor
        .positions()
        .iter()
        .fold(Object::default(), |all, (shard, version)| all.with(&shard.to_string(), *version))
}
