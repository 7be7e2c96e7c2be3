//! A history in memory, whatever format it came in.

pub mod access;
mod append;
pub mod counter;
pub mod interner;
pub mod list;
mod operation;
mod range;
pub mod splitter;
pub mod watch;

use std::fmt;

use crate::etcd::Located;
use interner::Interner;
pub use operation::{Action, Add, Batch, Caller, Form, Observation, Operation, Status};
pub use range::{Count, Extent, Range, RangeKind};
use watch::Watch;

pub type KeyId = u32;
pub type ValueId = u32;
pub type LabelId = u32;

/// The value of a key that is not there.
pub const ABSENT: ValueId = u32::MAX;
/// A value that is present and that no operation names.
pub const UNNAMED: ValueId = u32::MAX - 1;
pub const NO_LABEL: LabelId = u32::MAX;
/// The end of an operation that never ended.
pub const NEVER: i64 = i64::MAX;
/// A time before every operation.
pub const EARLIEST: i64 = i64::MIN;

pub struct Source {
    pub name: String,
    pub first_operation: usize,
    /// Whether its times are nanoseconds. Those of a Jepsen history are positions in the file.
    pub clocked: bool,
}

pub struct Fault {
    pub name: String,
    pub target: String,
    pub start: i64,
    pub end: i64,
}

/// What recorders say that they dropped.
#[derive(Default)]
pub struct Losses {
    pub records: u64,
    /// No lost write began before this time.
    pub writes_from: Option<i64>,
}

impl Losses {
    pub fn add(&mut self, records: u64, writes_from: Option<i64>) {
        self.records = self.records.saturating_add(records);
        self.writes_from = self.writes_from.into_iter().chain(writes_from).min();
    }
}

/// A recorder's word that every call that began before `start` is above this record in its file.
#[derive(Clone, Copy)]
pub struct Mark {
    pub start: i64,
    /// The line that the recorder wrote it on.
    pub line: Option<u64>,
    /// The recorder has finished.
    pub last: bool,
}

/// The operations that clients ran against a store, gathered from any number of files.
///
/// ```
/// use disco_checker::History;
///
/// let mut history = History::new();
/// history.read("jepsen.edn", "{:process 0, :type :invoke, :f :write, :value 1}".as_bytes())?;
/// assert_eq!(history.len(), 1);
///
/// let error = history.read("trace.jsonl", br#"{"op":"increment"}"#.as_slice()).unwrap_err();
/// assert!(error.to_string().starts_with("trace.jsonl:1: unknown operation \"increment\""));
/// # Ok::<(), disco_checker::InputError>(())
/// ```
#[derive(Default)]
pub struct History {
    pub(crate) operations: Vec<Operation>,
    pub(crate) batches: Vec<Batch>,
    pub(crate) ranges: Vec<Range>,
    pub(crate) watches: Vec<Watch>,
    pub(crate) etcd: Vec<Located>,
    /// Whether any record shows that the store's keys can expire.
    pub(crate) has_lifetimes: bool,
    /// Operations whose answers contradict their own requests, and how.
    pub(crate) flaws: Vec<(u32, &'static str)>,
    /// Whether a record of format 1 has fields that only format 2 gives a meaning.
    pub(crate) has_unmarked_bounds: bool,
    pub(crate) faults: Vec<Fault>,
    pub(crate) losses: Losses,
    /// The last that was read.
    pub(crate) mark: Option<Mark>,
    pub(crate) sources: Vec<Source>,
    pub(crate) warnings: Vec<String>,
    pub(crate) callers: Vec<Caller>,
    pub(crate) labels: Interner,
    values: Interner,
    /// Each key follows the four bytes of its namespace's label.
    keys: Interner,
    caller_ids: hashbrown::HashMap<Caller, u32>,
    default_namespace: Option<LabelId>,
    scratch: Vec<u8>,
}

impl History {
    /// An empty history.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of operations, whatever their outcome.
    pub fn len(&self) -> usize {
        self.operations.len()
    }

    /// Whether there are no operations.
    pub fn is_empty(&self) -> bool {
        self.operations.is_empty()
    }

    pub(crate) fn add_batch(&mut self, batch: Batch) -> Action {
        self.batches.push(batch);
        Action::Batch(self.batches.len() as u32 - 1)
    }

    pub(crate) fn add_range(&mut self, range: Range) -> Action {
        self.ranges.push(range);
        Action::Range(self.ranges.len() as u32 - 1)
    }

    pub(crate) fn is_txn(&self, operation: u32) -> bool {
        let action = self.operations.get(operation as usize).map(|operation| operation.action);
        matches!(action, Some(Action::Batch(at)) if self.batches[at as usize].form.is_txn())
    }

    pub(crate) fn range_of(&self, operation: &Operation) -> Option<&Range> {
        if let Action::Range(at) = operation.action { self.ranges.get(at as usize) } else { None }
    }

    pub(crate) fn watch_of(&self, operation: &Operation) -> Option<&Watch> {
        if let Action::Watch(at) = operation.action { self.watches.get(at as usize) } else { None }
    }

    pub(crate) fn default_namespace(&mut self) -> LabelId {
        *self.default_namespace.get_or_insert_with(|| self.labels.intern(b"default"))
    }

    pub(crate) fn intern_key(&mut self, namespace: LabelId, key: &[u8]) -> KeyId {
        self.scratch.clear();
        self.scratch.extend_from_slice(&namespace.to_be_bytes());
        self.scratch.extend_from_slice(key);
        self.keys.intern(&self.scratch)
    }

    pub(crate) fn key(&self, key: KeyId) -> (LabelId, &[u8]) {
        let bytes = self.keys.get(key);
        (u32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]), &bytes[4..])
    }

    pub(crate) fn key_count(&self) -> usize {
        self.keys.len()
    }

    pub(crate) fn intern_value(&mut self, value: &[u8]) -> ValueId {
        self.values.intern(value)
    }

    /// The bytes of a value. One that is absent or unnamed has none.
    pub(crate) fn value(&self, value: ValueId) -> &[u8] {
        if value >= UNNAMED { &[] } else { self.values.get(value) }
    }

    pub(crate) fn label(&self, label: LabelId) -> &[u8] {
        if label == NO_LABEL { &[] } else { self.labels.get(label) }
    }

    pub(crate) fn intern_caller(&mut self, caller: Caller) -> u32 {
        *self.caller_ids.entry(caller).or_insert_with(|| {
            self.callers.push(caller);
            self.callers.len() as u32 - 1
        })
    }

    pub(crate) fn add_source(&mut self, name: &str) {
        self.sources.push(Source { name: name.to_owned(), first_operation: self.len(), clocked: true });
    }

    pub(crate) fn caller_of(&self, operation: u32) -> &Caller {
        &self.callers[self.operations[operation as usize].caller as usize]
    }

    pub(crate) fn source_of(&self, operation: u32) -> &Source {
        &self.sources[self.sources.partition_point(|source| source.first_operation <= operation as usize) - 1]
    }

    pub(crate) fn each_named_key(&self, operation: &Operation, mut visit: impl FnMut(KeyId)) {
        match operation.action {
            Action::Get(key, _) | Action::Put(key, _) | Action::Append(key, _) | Action::Lock(key) => {
                visit(key)
            }
            Action::Watch(at) => self.watches[at as usize].changes().for_each(|change| visit(change.key)),
            Action::Batch(batch) => {
                let Batch { conditions, reads, writes, adds, .. } = &self.batches[batch as usize];
                conditions.iter().chain(reads).for_each(|observation| visit(observation.key));
                writes.iter().for_each(|write| visit(write.0));
                adds.iter().filter(|add| add.before.is_none()).for_each(|add| visit(add.key));
            }
            Action::Range(range) => {
                self.ranges[range as usize].entries.iter().for_each(|entry| visit(entry.key))
            }
        }
    }

    /// Whether every time is in nanoseconds.
    pub(crate) fn clocked(&self) -> bool {
        self.sources.iter().all(|source| source.clocked)
    }
}

/// An operation keeps its line in 32 bits.
pub fn short_line(line: u64) -> u32 {
    u32::try_from(line).unwrap_or(u32::MAX)
}

impl fmt::Debug for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("History").field("operations", &self.len()).finish_non_exhaustive()
    }
}
