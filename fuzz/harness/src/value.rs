//! A stored value, and what a row of etcd's changes holds in one.

use bytes::Bytes;
use disco_storage::Record;
use disco_storage::revisions::{Change, rows};

pub fn decode(data: &[u8]) -> bool {
    let Ok(record) = Record::decode(Bytes::copy_from_slice(data)) else { return false };
    assert_eq!(record.encode(), data);
    assert_eq!(record.ttl_ms(1_000) == 0, record.deadline.is_none());
    if let Some((revision, change)) = Change::parse(&rows::change(1, 7, 0), record) {
        assert_eq!(revision, 7);
        change.obsolete_rows(1, revision).for_each(drop);
    }
    true
}
