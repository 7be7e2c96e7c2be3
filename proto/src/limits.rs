//! Every limit that a caller can meet.

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A table's index repeats one key of each block, so longer keys would need ever larger blocks.
pub const MAX_KEY_BYTES: usize = 8 * KIB;
/// A value travels whole, in one message.
pub const MAX_VALUE_BYTES: usize = 2 * MIB;
/// Conditions, reads and writes in one batch or transaction, which holds a shard's lock while it is decided.
pub const MAX_BATCH_OPERATIONS: usize = 1_000;
/// Keys and values in one batch or transaction, and the values that a transaction reads. Each travels in one message.
pub const MAX_BATCH_BYTES: usize = 3 * MIB;
/// Keys in one `get_many` or `put_many`, which are all in flight at once.
pub const MAX_MANY_KEYS: usize = 10_000;
/// The length of `i64::MIN`. No longer value is a counter.
pub const MAX_COUNTER_BYTES: usize = 20;
/// The longest lifetime of a key, and the longest history of a namespace.
pub const MAX_KEPT_DAYS: u64 = 3_650;
/// No more changes join a poll's reply once it is this large.
pub const POLL_TARGET_BYTES: usize = 128 * KIB;
/// What gRPC libraries accept unless told otherwise.
pub const MAX_MESSAGE_BYTES: usize = 4 * MIB;
/// A sender adds no more to a message on a stream once it is this large.
pub const MESSAGE_TARGET_BYTES: usize = 256 * KIB;

/// An answer of etcd's API travels whole, also between servers. Their memory usually sets a lower limit.
pub const MAX_ETCD_ANSWER_BYTES: usize = 1024 * MIB;

pub const CLIENT_ID_BYTES: usize = 16;

/// All namespaces share one coordinator record, and ride in every route map.
pub const MAX_NAMESPACES: usize = 1_000;
pub const MAX_NAMESPACE_NAME_BYTES: usize = 64;
pub const DEFAULT_PREFIX_LEN: u32 = 8;
pub const MAX_DELIMITER_BYTES: usize = 16;
pub const MAX_SEGMENTS: u32 = 64;
pub const DEFAULT_BATCH_SIZE: u32 = 1_000;
/// Twice this many acknowledged writes may wait in memory.
pub const MAX_BATCH_SIZE: u32 = 100_000;

pub const DEFAULT_SHARDS: u32 = 64;
/// One coordinator transaction, of under 1 MiB, must be able to change every shard record.
pub const MAX_SHARDS: u32 = 1_024;

const OPERATION_OVERHEAD_BYTES: usize = 48;
const _: () = assert!(MAX_KEY_BYTES * 2 + MAX_VALUE_BYTES <= MAX_BATCH_BYTES);
const _: () = assert!(
    MESSAGE_TARGET_BYTES
        + POLL_TARGET_BYTES
        + MAX_BATCH_BYTES
        + MAX_BATCH_OPERATIONS * OPERATION_OVERHEAD_BYTES
        < MAX_MESSAGE_BYTES
);
