//! Writes that are in no table yet. It keeps every one of them, so that snapshots need no copy.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Bound;

use parking_lot::RwLock;

use crate::leveldb_format::Entry;

/// A key and a sequence number. The latest write of a key comes first.
type Slot = (Box<[u8]>, Reverse<u64>);

#[derive(Default)]
pub struct Memtable(RwLock<BTreeMap<Slot, Option<Box<[u8]>>>>);

fn first_slot(key: &[u8]) -> Slot {
    (key.into(), Reverse(u64::MAX))
}

impl Memtable {
    pub fn insert(&self, Entry { key, sequence, value }: Entry) {
        self.0.write().insert((key.into(), Reverse(sequence)), value.map(Into::into));
    }

    pub fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    /// The key's latest write, which is `Some(None)` for a delete.
    pub fn get(&self, key: &[u8]) -> Option<Option<Box<[u8]>>> {
        let writes = self.0.read();
        let ((found, _), value) = writes.range(first_slot(key)..).next()?;
        (**found == *key).then(|| value.clone())
    }

    /// Each key's latest write up to `sequence`, in key order. It locks for one step at a time.
    pub fn entries<'a>(
        &'a self,
        start: &[u8],
        end: Option<&[u8]>,
        sequence: u64,
    ) -> impl Iterator<Item = Entry> + use<'a> {
        let (mut from, end) = (Bound::Included(first_slot(start)), end.map(first_slot));
        std::iter::from_fn(move || {
            let writes = self.0.read();
            let ((key, Reverse(sequence)), value) = (writes.range((from.as_ref(), Bound::Unbounded)))
                .take_while(|(slot, _)| end.as_ref().is_none_or(|end| *slot < end))
                .find(|((_, Reverse(written)), _)| *written <= sequence)?;
            from = Bound::Excluded((key.clone(), Reverse(0)));
            Some(Entry {
                key: key.to_vec(),
                sequence: *sequence,
                value: value.as_deref().map(<[u8]>::to_vec),
            })
        })
    }
}
