//! Every limit of a transfer. Together they bound its memory, whatever the size of the input.

use disco_proto::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A line of JSON or a row of a table, as UTF-8.
pub const MAX_RECORD_BYTES: usize = 16 * MIB;
/// The format, the header and the separator are found in this much text.
pub const SAMPLE_BYTES: usize = 64 * KIB;
/// What is read or written in one system call.
pub const BUFFER_BYTES: usize = 64 * KIB;

/// Unfinished writes: enough to fill the servers' log groups while the ones before are synced.
pub const WINDOW_RECORDS: usize = 2_048;
pub const WINDOW_BYTES: usize = 16 * MIB;
/// Records that have been read ahead of the window.
pub const QUEUE_RECORDS: usize = 4_096;
pub const QUEUE_BYTES: usize = 4 * MIB;
/// Keys that are held to find equal ones. More go to temporary files.
pub const DISTINCT_BYTES: usize = 32 * MIB;

/// What is asked of etcd or Redis at once, as far as sizes are known.
pub const PAGE_BYTES: usize = 8 * MIB;
/// A larger answer of etcd is dropped unread. Two are held at a time.
pub const MAX_PAGE_BYTES: usize = 32 * MIB;
/// So few that they fit, with values as large as etcd takes by default.
pub const FIRST_PAGE_KEYS: i64 = 16;
/// etcd builds a page in its memory, and the values may be far larger than those of the page before.
pub const PAGE_KEYS: i64 = 10_000;
pub const LEASES_IN_FLIGHT: usize = 64;
/// One part of an import into mode etcd is one log entry. A larger value goes alone.
pub const PART_BYTES: usize = MIB;
pub const PART_ITEMS: usize = 2_000;
// A part may have so many keys, and as many leases.
const _: () = assert!(2 * PART_ITEMS <= disco_etcd::limits::MAX_NESTED_OPERATIONS);
/// Redis serves nobody else during one SCAN.
pub const SCAN_KEYS: usize = 1_000;

// JSON may spell each byte as `\u0000`.
const _: () = assert!(6 * (MAX_KEY_BYTES + MAX_VALUE_BYTES) + KIB <= MAX_RECORD_BYTES);
const _: () = assert!(MAX_KEY_BYTES <= u16::MAX as usize && MAX_KEY_BYTES + MAX_VALUE_BYTES <= QUEUE_BYTES);

pub fn within_limits(key: &[u8], value: &[u8]) -> Result<(), String> {
    disco_proto::validate::key(key).map_err(|refusal| refusal.message)?;
    if value.len() > MAX_VALUE_BYTES {
        return Err(format!("the value has {} bytes, over the limit of {MAX_VALUE_BYTES}", value.len()));
    }
    Ok(())
}
