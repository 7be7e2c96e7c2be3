//! The events of one poll's reply.

use disco_proto::ids::{ShardId, Version};
use disco_proto::v1::{Event, EventKind};
use disco_proto::watch::Keys;
use disco_storage::log::Write;
use disco_storage::{Record, keys};

#[derive(Default)]
pub struct Page {
    pub namespace_id: u32,
    /// Stored keys.
    pub keys: Keys,
    pub events: Vec<Event>,
    room: usize,
}

impl Page {
    /// It is full once it holds `room` bytes.
    pub fn new(namespace_id: u32, prefix: &[u8], exact: bool, room: usize) -> Self {
        let keys = Keys { prefix: keys::stored(namespace_id, prefix), exact };
        Self { namespace_id, keys, events: Vec::new(), room }
    }

    /// The rest of a batch must join it all the same.
    pub fn is_full(&self) -> bool {
        self.room == 0
    }

    /// Takes a stored write if its key is watched. `now` gives the shard's time.
    pub fn offer(
        &mut self,
        shard: ShardId,
        version: Version,
        expired: bool,
        write: &Write,
        now: impl Fn() -> u64,
    ) {
        if !self.keys.cover(&write.key) {
            return;
        }
        self.room = self.room.saturating_sub(write.size() + size_of::<Event>());
        let key = write.key.slice(keys::NAMESPACE_BYTES..);
        let mut event = Event { key, version: version.0, shard: shard.0, ..Event::default() };
        match write
            .value
            .clone()
            .map(|stored| Record::decode(stored).expect("it was encoded here, or checked when read"))
        {
            Some(record) => {
                event.set_kind(EventKind::Put);
                event.ttl_ms = record.deadline.map_or(0, |_| record.ttl_ms(now()));
                event.value = record.value;
            }
            None => event.set_kind(if expired { EventKind::Expire } else { EventKind::Delete }),
        }
        self.events.push(event);
    }
}
