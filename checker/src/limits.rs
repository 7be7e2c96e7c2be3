//! Every limit of the checker, with its reason.

/// The longest record. It holds a large range, and bounds what a file with no line breaks can cost.
pub const RECORD_BYTES: usize = 64 << 20;
/// The deepest nesting in a record. The parsers recurse, and real records go four deep.
pub const NESTING: usize = 64;
/// Operations are numbered in 32 bits, with room for the steps that ranges add.
pub const OPERATIONS: usize = 1 << 31;
/// The newest trace format that this build reads.
pub const TRACE_FORMAT: u64 = 1;
/// The default memory limit. It fits ten million operations.
pub const MEMORY_BYTES: u64 = 4 << 30;
/// Violations that get a witness. Shrinking one takes many small searches.
pub const WITNESSES: usize = 20;
/// Pairs of values that are scored one by one, for each value in an anomaly. Pairs can be quadratic.
pub const PAIRS_PER_VALUE: usize = 32;
/// Characters of a key or value that a message or a page shows.
pub const SHOWN_CHARS: usize = 80;
/// Keys in the page's picker.
pub const PAGE_KEYS: usize = 100;
/// Operations that the page holds for one key, and for all keys. They keep it quick to open.
pub const PAGE_OPERATIONS_PER_KEY: usize = 2_000;
pub const PAGE_OPERATIONS: usize = 30_000;
/// Faults that the page draws.
pub const PAGE_FAULTS: usize = 2_000;
/// Spans of time into which Γ is divided.
pub const TIME_BUCKETS: usize = 200;

const _: () = assert!(PAGE_KEYS >= WITNESSES && PAGE_OPERATIONS >= PAGE_OPERATIONS_PER_KEY);
