//! The events of one poll's reply.

use disco_proto::ids::{ShardId, Version};
use disco_proto::limits::{MAX_MESSAGE_BYTES, MESSAGE_TARGET_BYTES, POLL_TARGET_BYTES};
use disco_proto::v1::EventKind;
use disco_proto::watch::{EventRef, Keys};
use disco_storage::log::Write;
use disco_storage::{Record, keys};

use super::{Change, Reader};

/// Spares a page of small events its first few doublings.
const FIRST_BYTES: usize = 1 << 10;

#[derive(Default)]
pub struct Page {
    pub namespace_id: u32,
    /// Stored keys.
    pub keys: Keys,
    pub packed: Vec<u8>,
    pub count: u64,
    room: usize,
}

impl Reader for Page {
    fn namespace_id(&self) -> u32 {
        self.namespace_id
    }

    fn stops_before(&mut self, _: &Change) -> bool {
        self.is_full()
    }

    #[inline]
    fn take(&mut self, shard: ShardId, change: &Change, now: impl Fn() -> u64) {
        self.offer(shard, change.version, change.expired, &change.write, now)
    }
}

impl Page {
    /// It is full once it holds `room` bytes.
    pub fn new(namespace_id: u32, prefix: &[u8], exact: bool, room: usize) -> Self {
        let keys = Keys { prefix: keys::stored(namespace_id, prefix), exact };
        Self { namespace_id, keys, room, ..Self::default() }
    }

    /// The rest of a batch must join it all the same.
    pub fn is_full(&self) -> bool {
        self.packed.len() >= self.room
    }

    /// Whether no reply could carry it. Only a revision of a namespace in mode etcd can make it so.
    pub fn overflows(&self) -> bool {
        self.packed.len() > MAX_MESSAGE_BYTES - MESSAGE_TARGET_BYTES - POLL_TARGET_BYTES
    }

    /// Takes a stored write if its key is watched. `now` gives the shard's time.
    #[inline]
    pub fn offer(
        &mut self,
        shard: ShardId,
        version: Version,
        expired: bool,
        write: &Write,
        now: impl Fn() -> u64,
    ) {
        if !self.keys.cover(&write.key) || self.overflows() {
            return;
        }
        let record = write
            .value
            .as_deref()
            .map(|it| Record::parse(it).expect("it was encoded here, or checked when read"));
        let (kind, value, ttl_ms) = match record {
            Some(record) => {
                (EventKind::Put, record.value, record.deadline.map_or(0, |_| record.ttl_ms(now())))
            }
            None => (if expired { EventKind::Expire } else { EventKind::Delete }, &[][..], 0),
        };
        if self.count == 0 {
            self.packed.reserve(FIRST_BYTES);
        }
        self.count += 1;
        let key = &write.key[keys::NAMESPACE_BYTES..];
        EventRef { kind, shard: shard.0, version: version.0, ttl_ms, key, value }.pack(&mut self.packed);
    }
}
