//! Follows each call from its start, and hands its record to the writer however the call ends.

use std::ops;
use std::sync::Arc;

use bytes::Bytes;
use disco_proto::v1::{self, change::Action};

use super::Trace;
use super::calls::Begun;
use super::record::{Operation, RangeRead, Record, Status, Tally, Transacted, footprint};
use super::watch::WatchRecording;
use crate::{Applied, Batch, Committed, Entry, Error, ErrorKind, Range, Transaction, Version, Watch};

/// A longer range is recorded only this far, as one that was cut short.
const MAX_RANGE_BYTES: usize = 4 << 20;

/// A trace, and the name of one client in it. For DISCO's own tools; not a stable API.
#[doc(hidden)]
#[derive(Clone)]
pub struct Recorder {
    pub(super) trace: Trace,
    client: Arc<str>,
}

impl Recorder {
    pub fn new(trace: Trace, name: &str) -> Self {
        Self { client: trace.client_name.clone().unwrap_or_else(|| name.into()), trace }
    }

    pub fn get(&self, namespace: &Arc<str>, key: &Bytes) -> Option<Box<Recording>> {
        self.trace
            .records(key)
            .then(|| self.begin(namespace, Operation::Get { key: key.clone(), value: None }))
    }

    pub fn write(&self, namespace: &Arc<str>, batch: &Batch) -> Option<Box<Recording>> {
        self.begin_sampled(namespace, batch, &[], |sampled| Operation::Write(sampled, Vec::new()))
    }

    pub(crate) fn transaction(&self, namespace: &Arc<str>, whole: &Transaction) -> Option<Box<Recording>> {
        self.begin_sampled(namespace, &whole.batch, &whole.reads, |batch| {
            Operation::Transaction(Box::new(Transacted { batch, sums: Vec::new(), reads: None }))
        })
    }

    /// `operation` gets the part of `batch` that is in the sample.
    fn begin_sampled(
        &self,
        namespace: &Arc<str>,
        batch: &Batch,
        reads: &[Bytes],
        operation: impl FnOnce(Batch) -> Operation,
    ) -> Option<Box<Recording>> {
        let records = |key: &[u8]| self.trace.records(key);
        let sampled = Batch {
            conditions: batch.conditions.iter().filter(|on| records(&on.key)).cloned().collect(),
            changes: batch.changes.iter().filter(|write| records(&write.key)).cloned().collect(),
        };
        if sampled.conditions.is_empty()
            && sampled.changes.is_empty()
            && !reads.iter().any(|key| records(key))
        {
            return None;
        }
        let lacks_conditions = sampled.conditions.len() < batch.conditions.len();
        let mut recording = self.begin(namespace, operation(sampled));
        let adds = batch.changes.iter().filter(|change| matches!(change.action, Some(Action::Add(_))));
        recording.sampled_adds = adds.map(|add| records(&add.key)).collect();
        recording.sampled_reads = reads.iter().map(|key| records(key).then(|| key.clone())).collect();
        recording.lacks_conditions = lacks_conditions;
        Some(recording)
    }

    pub(crate) fn range(&self, namespace: &Arc<str>, range: &Range) -> RangeRecording {
        let read = RangeRead {
            range: range.clone(),
            one_in: self.trace.one_in,
            entries: Vec::new(),
            through: None,
            complete: false,
            snapshot: false,
        };
        let recording = self.begin(namespace, Operation::Range(Box::new(read)));
        RangeRecording { recording, seen: 0, bytes: 0 }
    }

    /// A count cannot be checked against a sample of the keys.
    pub(crate) fn count(&self, namespace: &Arc<str>, range: &Range) -> Option<Box<Recording>> {
        (self.trace.one_in == 1).then(|| self.begin(namespace, Operation::Count(self.tally(range))))
    }

    pub(crate) fn delete_range(&self, namespace: &Arc<str>, range: &Range) -> Box<Recording> {
        self.begin(namespace, Operation::DeleteRange(self.tally(range)))
    }

    pub(crate) fn renew(&self, namespace: &Arc<str>, renewal: &v1::Renewal) -> Option<Box<Recording>> {
        self.trace
            .records(&renewal.key)
            .then(|| self.begin(namespace, Operation::Renew(renewal.clone().into())))
    }

    pub(crate) fn watch(&self, namespace: &Arc<str>, watch: &Watch) -> Option<WatchRecording> {
        let is_sampled = !watch.keys.exact || self.trace.records(&watch.keys.prefix);
        is_sampled.then(|| WatchRecording::new(self.clone(), namespace.clone(), watch))
    }

    pub(crate) fn lock(&self, namespace: &Arc<str>, key: &Bytes, fence: Version, held: ops::Range<u64>) {
        if self.trace.records(key) && !held.is_empty() {
            self.push(namespace, Operation::Lock(key.clone()), Some(fence.into()), held);
        }
    }

    /// For what may last any time. It is not counted as in flight, which would hold back the trace's marks.
    pub(super) fn push(
        &self,
        namespace: &Arc<str>,
        operation: Operation,
        version: Option<u64>,
        ops::Range { start, end }: ops::Range<u64>,
    ) {
        let (client, namespace, status) = (self.client.clone(), namespace.clone(), Status::Ok);
        self.trace.writer.push(Record { client, namespace, start, end, status, version, operation });
    }

    fn tally(&self, range: &Range) -> Box<Tally> {
        Box::new(Tally { range: range.clone(), one_in: self.trace.one_in, count: None, snapshot: false })
    }

    fn begin(&self, namespace: &Arc<str>, operation: Operation) -> Box<Recording> {
        let begun = self.trace.writer.calls().begin(operation.is_write());
        let (client, namespace, start) = (self.client.clone(), namespace.clone(), Trace::now());
        let status = Status::Unknown;
        let record = Record { client, namespace, start, end: start, status, version: None, operation };
        let (trace, record) = (self.trace.clone(), Some(record));
        let (sampled_adds, sampled_reads) = Default::default();
        Box::new(Recording { trace, begun, record, lacks_conditions: false, sampled_adds, sampled_reads })
    }
}

/// A call in flight. Dropped before it has ended, it is recorded as unknown.
pub struct Recording {
    trace: Trace,
    begun: Begun,
    /// `None` for a call that is left out.
    record: Option<Record>,
    lacks_conditions: bool,
    /// For each add of a batch, whether the record has it.
    sampled_adds: Vec<bool>,
    /// For each read of a transaction, its key if the record has it.
    sampled_reads: Vec<Option<Bytes>>,
}

impl Recording {
    pub fn read(mut self, result: &Result<Option<Entry>, Error>) {
        if let (Some(record), Ok(Some(entry))) = (self.end(result), result) {
            record.version = Some(entry.version.into());
            record.operation = Operation::Get { key: entry.key.clone(), value: Some(entry.value.clone()) };
        }
    }

    pub fn written(mut self, result: &Result<Version, Error>) {
        if let (Some(record), Ok(version)) = (self.end(result), result) {
            record.version = Some((*version).into());
        }
    }

    pub(crate) fn applied(mut self, result: &Result<Applied, Error>) {
        let sampled = std::mem::take(&mut self.sampled_adds);
        if let (Some(Record { version, operation: Operation::Write(_, sums), .. }), Ok(applied)) =
            (self.end(result), result)
        {
            *version = Some(applied.version.into());
            *sums = sampled_sums(&applied.sums, sampled);
        }
    }

    pub(crate) fn committed(mut self, result: &Result<Committed, Error>) {
        let (adds, keys) = (std::mem::take(&mut self.sampled_adds), std::mem::take(&mut self.sampled_reads));
        if let (Some(Record { operation: Operation::Transaction(recorded), .. }), Ok(committed)) =
            (self.end(result), result)
        {
            let reads = keys.into_iter().zip(&committed.reads);
            recorded.reads = Some(reads.filter_map(|(key, entry)| Some((key?, entry.clone()))).collect());
            recorded.sums = sampled_sums(&committed.sums, adds);
        }
    }

    /// `result` also says whether the count is of one snapshot.
    pub(crate) fn counted(mut self, result: &Result<(u64, bool), Error>) {
        if let (Some(record), Ok((count, snapshot))) = (self.end(result), result)
            && let Operation::Count(tally) | Operation::DeleteRange(tally) = &mut record.operation
        {
            (tally.count, tally.snapshot) = (Some(*count), *snapshot);
        }
    }

    fn end<T>(&mut self, result: &Result<T, Error>) -> Option<&mut Record> {
        let status = match result.as_ref().map_err(Error::kind) {
            Ok(_) => Some(Status::Ok),
            // It had no effect, and may be of any size.
            Err(ErrorKind::Invalid) => None,
            // The false condition may be one that the sample leaves out.
            Err(ErrorKind::ConditionFailed) => (!self.lacks_conditions).then_some(Status::ConditionFailed),
            Err(ErrorKind::Unknown) => Some(Status::Unknown),
            Err(_) => Some(Status::Fail),
        };
        let ended = |(record, status)| Record { status, end: Trace::now(), ..record };
        self.record = self.record.take().zip(status).map(ended);
        self.record.as_mut()
    }
}

fn sampled_sums(sums: &[i64], sampled: Vec<bool>) -> Vec<i64> {
    sums.iter().zip(sampled).filter_map(|(&sum, is_kept)| is_kept.then_some(sum)).collect()
}

impl Drop for Recording {
    fn drop(&mut self) {
        if let Some(mut record) = self.record.take() {
            if matches!(record.status, Status::Unknown) {
                record.end = Trace::now();
            }
            self.trace.writer.push(record);
        }
        self.trace.writer.calls().end(self.begun);
    }
}

/// A range in flight. Whenever it is dropped, it is recorded as far as it came.
pub(crate) struct RangeRecording {
    recording: Box<Recording>,
    seen: u64,
    bytes: usize,
}

impl RangeRecording {
    pub fn page(&mut self, page: &Result<Option<Vec<v1::Entry>>, Error>, snapshot: bool) {
        if self.bytes >= MAX_RANGE_BYTES || (page.is_err() && self.seen > 0) {
            return;
        }
        self.recording.end(page);
        let Recording { trace, record, .. } = &mut *self.recording;
        let Some(Record { operation: Operation::Range(read), .. }) = record else { return };
        read.snapshot = snapshot;
        read.complete = matches!(page, Ok(None)) && read.range.limit != Some(self.seen);
        for entry in page.iter().flatten().flatten() {
            if self.bytes >= MAX_RANGE_BYTES {
                break;
            }
            self.seen += 1;
            read.through = Some(entry.key.clone());
            if trace.records(&entry.key) {
                self.bytes += footprint(&entry.key, Some(&entry.value));
                // Copies, since a slice would keep its whole page in memory.
                let (key, value) = (Bytes::copy_from_slice(&entry.key), Bytes::copy_from_slice(&entry.value));
                read.entries.push(v1::Entry { key, value, version: entry.version, ttl_ms: 0 });
            }
        }
    }
}
