//! The limits that a caller of etcd's API can meet, besides those of every caller.

/// Of a write, as in etcd.
pub const MAX_REQUEST_BYTES: usize = 3 << 19;
/// Of any message from a client, as in etcd. A watch that allows fragments gets none that is larger.
pub const MAX_MESSAGE_BYTES: usize = 2 << 20;
/// Of a Txn's compares, and of each branch, as in etcd. A nested one has what its parents leave.
pub const MAX_TXN_OPERATIONS: usize = 128;
/// Compares and operations at all depths together.
pub const MAX_NESTED_OPERATIONS: usize = 4_096;
/// One revision is one log entry, which is applied under its shard's lock.
pub const MAX_REVISION_KEYS: usize = 128 << 10;
/// Of its keys and values. A small request can copy large values, with `ignore_value`.
pub const MAX_REVISION_BYTES: usize = 32 << 20;
/// In seconds, as in etcd. A shorter lifetime is raised to the least.
pub const MIN_TTL: i64 = 2;
pub const MAX_TTL: i64 = 9_000_000_000;

/// The largest answer, for a server's memory.
pub fn max_answer_bytes(memory: u64) -> usize {
    (memory / 8).clamp(4 << 20, disco_proto::limits::MAX_ETCD_ANSWER_BYTES as u64) as usize
}
