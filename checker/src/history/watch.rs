//! One record of a watch: the events that its caller got together.

use super::{Extent, KeyId, LabelId, Range, RangeKind, ValueId};

pub type Shard = u64;
/// For each shard, the version up to which every change has been delivered.
pub type Positions = Box<[(Shard, u64)]>;

pub struct Watch {
    pub id: LabelId,
    pub seq: u64,
    pub namespace: LabelId,
    pub prefix: Box<[u8]>,
    /// The prefix is the one key that is watched.
    pub is_key: bool,
    pub sample: u64,
    /// Only the first record has it.
    pub origin: Option<Origin>,
    pub events: Vec<Event>,
}

pub enum Origin {
    Now,
    Snapshot,
    Cursor(Positions),
}

pub enum Event {
    Change(Change),
    Reset,
    Ready(Positions),
    Progress(Positions),
}

#[derive(Clone, Copy)]
pub struct Change {
    pub key: KeyId,
    /// Absent after a delete or an expiry.
    pub value: ValueId,
    pub version: u64,
    pub shard: Shard,
    pub expired: bool,
}

impl Watch {
    /// The keys that it covers.
    pub fn range(&self) -> Range {
        Range {
            kind: RangeKind::List,
            namespace: self.namespace,
            prefix: self.prefix.to_vec(),
            start_after: None,
            start_key: Vec::new(),
            end_key: Vec::new(),
            reverse: false,
            extent: if self.is_key { Extent::Through(self.prefix.to_vec()) } else { Extent::Complete },
            entries: Vec::new(),
            count: None,
            snapshot: false,
            sample: self.sample,
        }
    }

    pub fn asks_for(&self, key: &[u8]) -> bool {
        key.starts_with(&self.prefix) && (!self.is_key || key.len() == self.prefix.len())
    }

    pub fn changes(&self) -> impl Iterator<Item = &Change> {
        self.events
            .iter()
            .filter_map(|event| if let Event::Change(change) = event { Some(change) } else { None })
    }
}
