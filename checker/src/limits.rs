//! Every limit of the checker, with its reason.

use std::time::Duration;

/// The longest record. It holds a large range, and bounds what a file with no line breaks can cost.
pub const RECORD_BYTES: usize = 64 << 20;
/// Operations are numbered in 32 bits, with room for the steps that ranges add.
pub const OPERATIONS: usize = 1 << 31;
/// The conditions, reads and writes of one transaction. The search's work for each step grows with their square.
pub const TXN_PARTS: usize = 100_000;
/// Accesses in one graph, whose edges are numbered in 32 bits. More are left to the search.
pub const GRAPH_ACCESSES: usize = 1 << 28;
/// Edges that are followed in quest of a plainer cycle than the first. That quest is quadratic at worst.
pub const CYCLE_WORK: usize = 10_000_000;
/// The newest trace format that this build reads.
pub const TRACE_FORMAT: u64 = 2;
/// The least that a key lives for each millisecond of its lifetime, since clocks may drift by 5%.
pub const NANOS_PER_LIFETIME_MS: i64 = 950_000;
/// The default memory limit. It fits ten million operations.
pub const MEMORY_BYTES: u64 = 4 << 30;
/// Violations that get a witness. Shrinking one takes many small searches.
pub const WITNESSES: usize = 20;
/// Keys that the witness of a wrong count, or of one answer by itself, names. A range may cover millions.
pub const ANSWER_WITNESS_KEYS: usize = 16;
/// Events that a watch remembers, to tell one that is repeated from one that is out of order.
pub const RECENT_EVENTS: usize = 64;
/// Keys of one version that a watch remembers. A range delete may remove millions.
pub const KEYS_PER_VERSION: usize = 1 << 16;
/// Pairs of values that are scored one by one, for each value in an anomaly. Pairs can be quadratic.
pub const PAIRS_PER_VALUE: usize = 32;
/// Keys in the page's picker.
pub const PAGE_KEYS: usize = 100;
/// Operations that the page holds for one key, and for all keys. They keep it quick to open.
pub const PAGE_OPERATIONS_PER_KEY: usize = 2_000;
pub const PAGE_OPERATIONS: usize = 30_000;
/// Faults that the page draws, and outages.
pub const PAGE_FAULTS: usize = 2_000;
/// Spans of time into which a plot is divided.
pub const TIME_BUCKETS: usize = 200;
/// A history with no faults gets plots of the whole run from this many operations on.
pub const OVERVIEW_OPERATIONS: usize = 1_000;
/// A key that completes no call for this long, though calls are made, is in an outage.
pub const OUTAGE_NANOS: f64 = 500e6;

/// What a follower may hold by default. Half of it is for records that wait for the horizon.
pub const FOLLOW_BYTES: usize = 256 << 20;
/// The default lateness of a file with no marks. It keeps an alarm within seconds.
pub const LATENESS: Duration = Duration::from_secs(5);
/// How long a follower waits for a stalled recorder. It outlasts a call's default timeout.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// Files that are followed at once. Each stays open, and 1,024 is the usual limit of a process.
pub const FOLLOWED_FILES: usize = 1_000;
/// What is read between two rounds of judging.
pub const POLL_BYTES: usize = 4 << 20;
/// Judged operations that a key keeps as evidence, memory allowing.
pub const EVIDENCE_PER_KEY: usize = 256;
/// The effort of each of a follower's searches. More would hold up every other key.
pub const FOLLOW_EFFORT: u64 = 32_000;
/// Range deletes that never ended, which a follower must hold against every new key.
pub const ENDLESS_DELETES: usize = 1_000;
/// Holds of each lock that a follower keeps. A record comes when its hold ends, so they come nearly in order.
pub const HOLDS_PER_LOCK: usize = 64;
/// Violations that wait to be confirmed.
pub const UNCONFIRMED_VIOLATIONS: usize = 1_000;

/// Replicas in a prediction, and in a sweep, which holds a histogram for each of N² quorums.
pub const REPLICAS: u32 = 1_000;
pub const SWEPT_REPLICAS: u32 = 16;
/// Trials, and trials times replicas. They keep a simulation to a minute or so.
pub const TRIALS: u64 = 100_000_000;
pub const DRAWS: u64 = 1_000_000_000;
/// The same by default, for about a second.
pub const DEFAULT_TRIALS: u64 = 1_000_000;
pub const DEFAULT_DRAWS: u64 = 10_000_000;
/// The longest delay, a day. A longer draw counts as this, so that a heavy tail cannot overflow.
pub const DELAY_MS: f64 = 86_400_000.0;
/// A file of measured latencies is held whole. This is a million rows or more.
pub const LATENCY_FILE_BYTES: usize = 64 << 20;

const _: () = assert!(TRIALS <= u32::MAX as u64 && DEFAULT_DRAWS <= DRAWS);
const _: () = assert!(PAGE_KEYS >= WITNESSES && PAGE_OPERATIONS >= PAGE_OPERATIONS_PER_KEY);
