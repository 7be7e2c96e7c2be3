//! One line of a trace.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use disco_proto::v1::change::Action;
use disco_proto::v1::{Change, Condition, Entry, Renewal};
use serde_json::{Map, Value};

use super::watch::Delivery;
use crate::batch::value_of;
use crate::{Batch, Range};

/// Of a file, and of those records in it that a checker of the first format would misread.
const FORMATS: (u32, u32) = (1, 2);
/// What a record or a part of one takes in memory besides its keys and values.
const OVERHEAD_BYTES: usize = 128;

pub(super) struct Record {
    pub client: Arc<str>,
    pub namespace: Arc<str>,
    pub start: u64,
    pub end: u64,
    pub status: Status,
    pub version: Option<u64>,
    pub operation: Operation,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Status {
    Ok,
    ConditionFailed,
    Fail,
    Unknown,
}

pub(super) enum Operation {
    Get {
        key: Bytes,
        value: Option<Bytes>,
    },
    /// With the sums of its adds, once it has them.
    Write(Batch, Vec<i64>),
    Transaction(Box<Transacted>),
    Range(Box<RangeRead>),
    Count(Box<Tally>),
    DeleteRange(Box<Tally>),
    Renew(Box<Renewal>),
    Watch(Box<Delivery>),
    /// The time for which this key's lock was held.
    Lock(Bytes),
}

pub(super) struct Transacted {
    pub batch: Batch,
    pub sums: Vec<i64>,
    /// `None` until it has committed.
    pub reads: Option<Vec<(Bytes, Option<crate::Entry>)>>,
}

pub(super) struct Tally {
    pub range: Range,
    pub one_in: u64,
    pub count: Option<u64>,
    pub snapshot: bool,
}

pub(super) struct RangeRead {
    pub range: Range,
    pub one_in: u64,
    pub entries: Vec<Entry>,
    /// The last key that came back, sampled or not.
    pub through: Option<Bytes>,
    pub complete: bool,
    pub snapshot: bool,
}

pub(super) fn footprint(key: &[u8], value: Option<&Bytes>) -> usize {
    OVERHEAD_BYTES + key.len() + value.map_or(0, Bytes::len)
}

fn batch_footprint(batch: &Batch) -> usize {
    let conditions = batch.conditions.iter().map(|condition| footprint(&condition.key, None));
    conditions.chain(batch.changes.iter().map(|change| footprint(&change.key, value_of(change)))).sum()
}

impl Operation {
    pub fn is_write(&self) -> bool {
        match self {
            Self::Transaction(transaction) => !transaction.batch.changes.is_empty(),
            other => matches!(other, Self::Write(..) | Self::DeleteRange(_)),
        }
    }
}

impl Record {
    pub fn may_have_written(&self) -> bool {
        self.operation.is_write() && matches!(self.status, Status::Ok | Status::Unknown)
    }

    /// About how much memory it holds.
    pub fn footprint(&self) -> usize {
        OVERHEAD_BYTES
            + match &self.operation {
                Operation::Get { key, value } => footprint(key, value.as_ref()),
                Operation::Write(batch, _) => batch_footprint(batch),
                Operation::Transaction(transaction) => {
                    let reads = transaction.reads.iter().flatten();
                    let reads = reads.map(|(key, entry)| footprint(key, entry.as_ref().map(|it| &it.value)));
                    batch_footprint(&transaction.batch) + reads.sum::<usize>()
                }
                Operation::Range(read) => {
                    read.entries.iter().map(|entry| footprint(&entry.key, Some(&entry.value))).sum()
                }
                Operation::Count(tally) | Operation::DeleteRange(tally) => {
                    footprint(&tally.range.prefix, Some(&tally.range.start))
                }
                Operation::Renew(renewal) => footprint(&renewal.key, None),
                Operation::Watch(delivery) => delivery.footprint(),
                Operation::Lock(key) => footprint(key, None),
            }
    }

    pub fn to_json(&self) -> Value {
        let mut line = Object::default().with("client", &*self.client).with("start", self.start);
        if *self.namespace != *disco_proto::DEFAULT_NAMESPACE {
            line = line.with("namespace", &*self.namespace);
        }
        line = match self.status {
            Status::Ok => line.with("end", self.end),
            Status::ConditionFailed => line.with("end", self.end).with("status", "condition_failed"),
            Status::Fail => line.with("end", self.end).with("status", "fail"),
            // It may act later, but only on values that were there before its end.
            Status::Unknown if matches!(self.operation, Operation::DeleteRange(_)) => {
                line.with("end", self.end).with("status", "unknown")
            }
            Status::Unknown => line.with("status", "unknown"),
        };
        line = line.with_some("version", self.version);
        line = match &self.operation {
            Operation::Get { key, value } => line.with("op", "get").bytes("key", key).value(value.as_ref()),
            Operation::Write(batch, sums) => line.batch(batch, sums),
            Operation::Transaction(transaction) => line.transaction(transaction),
            Operation::Range(read) => line.range(read),
            Operation::Count(tally) => {
                line.with("op", "count").tally(tally).with_some("limit", tally.range.limit)
            }
            Operation::DeleteRange(tally) => line.with("op", "deleterange").tally(tally),
            Operation::Renew(renewal) => {
                let line =
                    line.in_format_2("renew").bytes("key", &renewal.key).with("ttl_ms", renewal.ttl_ms);
                line.with_some("if_version", renewal.if_version)
            }
            Operation::Watch(delivery) => delivery.describe(line.in_format_2("watch")),
            Operation::Lock(key) => line.in_format_2("lock").bytes("key", key),
        };
        line.into()
    }
}

/// The line that says that every call that began before `start` is above it.
pub(super) fn mark(start: u64, line: u64, last: bool) -> Value {
    let mark = Object::default().with("op", "mark").with("start", start).with("line", line);
    mark.with_some("format", (line == 1).then_some(FORMATS.0)).with_some("last", last.then_some(true)).into()
}

fn keyed(key: &[u8]) -> Object {
    Object::default().bytes("key", key)
}

#[derive(Default)]
pub(super) struct Object(Map<String, Value>);

impl From<Object> for Value {
    fn from(object: Object) -> Self {
        Value::Object(object.0)
    }
}

impl Object {
    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.0.insert(name.to_owned(), value.into());
        self
    }

    pub fn with_some(self, name: &str, value: Option<impl Into<Value>>) -> Self {
        match value {
            Some(value) => self.with(name, value),
            None => self,
        }
    }

    fn in_format_2(self, op: &str) -> Self {
        self.with("format", FORMATS.1).with("op", op)
    }

    pub fn bytes(self, name: &str, bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) => self.with(name, text),
            Err(_) => self.with(&format!("{name}_base64"), BASE64_STANDARD.encode(bytes)),
        }
    }

    fn value(self, value: Option<&Bytes>) -> Self {
        match value {
            Some(value) => self.bytes("value", value),
            None => self.with("value", Value::Null),
        }
    }

    fn condition(self, condition: &Condition) -> Self {
        match condition.version {
            Some(version) => self.with("if_version", version),
            None => self.with("if_absent", true),
        }
    }

    fn batch(self, batch: &Batch, sums: &[i64]) -> Self {
        let line = self.with_some("format", batch.needs_format_2().then_some(FORMATS.1));
        match (&batch.changes[..], &batch.conditions[..]) {
            ([Change { key, action: Some(Action::Add(amount)), .. }], []) => line
                .with("op", "add")
                .bytes("key", key)
                .with("amount", *amount)
                .with_some("sum", sums.first().copied()),
            ([change], conditions @ ([] | [_]))
                if !batch.has_adds() && conditions.iter().all(|on| on.key == change.key) =>
            {
                let line = conditions.iter().fold(line.bytes("key", &change.key), Object::condition);
                match value_of(change) {
                    Some(value) => {
                        line.with("op", "put").bytes("value", value).with_some("ttl_ms", change.ttl_ms)
                    }
                    None => line.with("op", "delete"),
                }
            }
            _ => line.with("op", "batch").conditions_and_writes(batch, sums),
        }
    }

    fn conditions_and_writes(self, batch: &Batch, sums: &[i64]) -> Self {
        let conditions: Value = batch.conditions.iter().map(|on| keyed(&on.key).condition(on)).collect();
        let mut sums = sums.iter().copied();
        let write = |change: &Change| match change.action {
            Some(Action::Add(amount)) => keyed(&change.key).with("add", amount).with_some("sum", sums.next()),
            _ => keyed(&change.key).value(value_of(change)).with_some("ttl_ms", change.ttl_ms),
        };
        self.with("conditions", conditions).with("writes", Value::from_iter(batch.changes.iter().map(write)))
    }

    fn transaction(self, Transacted { batch, sums, reads }: &Transacted) -> Self {
        let read = |(key, entry): &(Bytes, Option<crate::Entry>)| match entry {
            Some(entry) => keyed(key).bytes("value", &entry.value).with("version", u64::from(entry.version)),
            None => keyed(key).value(None),
        };
        let reads = reads.as_ref().map(|reads| Value::from_iter(reads.iter().map(read)));
        self.in_format_2("txn").conditions_and_writes(batch, sums).with_some("reads", reads)
    }

    fn bounds(self, range: &Range) -> Self {
        let end = range.end.clone().unwrap_or_default();
        let bounds = [("start_after", &range.start_after), ("start_key", &range.start), ("end_key", &end)];
        let given = bounds.into_iter().filter(|(_, key)| !key.is_empty());
        given.fold(self.bytes("prefix", &range.prefix), |line, (name, key)| line.bytes(name, key))
    }

    fn tally(self, tally: &Tally) -> Self {
        self.with("format", FORMATS.1)
            .bounds(&tally.range)
            .with_some("count", tally.count.filter(|_| tally.one_in == 1))
            .with_some("snapshot", tally.snapshot.then_some(true))
            .with_some("sample", (tally.one_in > 1).then_some(tally.one_in))
    }

    fn range(self, read: &RangeRead) -> Self {
        let range = &read.range;
        let entry = |entry: &Entry| {
            let line = Object::default().bytes("key", &entry.key).with("version", entry.version);
            if range.keys_only { line } else { line.bytes("value", &entry.value) }
        };
        let is_new = range.reverse || range.end.is_some() || !range.start.is_empty();
        let line = self
            .with("op", "getrange")
            .with_some("format", is_new.then_some(FORMATS.1))
            .bounds(range)
            .with_some("reverse", range.reverse.then_some(true))
            .with("entries", Value::from_iter(read.entries.iter().map(entry)))
            .with("complete", read.complete)
            .with_some("limit", range.limit)
            .with_some("keys_only", range.keys_only.then_some(true))
            .with_some("snapshot", read.snapshot.then_some(true))
            .with_some("sample", (read.one_in > 1).then_some(read.one_in));
        match &read.through {
            Some(through) if !read.complete => line.bytes("through", through),
            _ => line,
        }
    }
}
