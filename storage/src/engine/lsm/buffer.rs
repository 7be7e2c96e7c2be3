//! The newest write of each key, in a hash table.
//!
//! Small writes lie side by side in chunks. So a put allocates nothing, and a flush frees a few chunks and no single keys.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use lsm_tree::{SeqNo, Slice};

use crate::engine::memtable::{ENTRY_BYTES, Written};

/// A write with a larger key and value has allocations of its own, which snapshots and flushes share.
const MAX_PACKED_BYTES: usize = 1 << 10;
/// Chunks double in size, so that a quiet shard takes little.
const CHUNK_BYTES: (usize, usize) = (2 << 10, 64 << 10);
/// The sequence number, and the lengths of the key and the value.
const HEADER_BYTES: usize = 12;
const NO_VALUE: u16 = u16::MAX;
/// The table is half empty at times, and a range adds a sorted list of the places.
const SLOT_BYTES: usize = 3 * size_of::<Slot>();

#[derive(Default)]
pub struct Buffer {
    slots: HashTable<Slot>,
    store: Store,
}

/// It has the hash, so that the table grows without reading a key. That happens under the shard's lock.
#[derive(Clone, Copy)]
struct Slot {
    hash: u32,
    place: Place,
}

#[derive(Clone, Copy)]
pub enum Place {
    Packed { chunk: u32, offset: u16 },
    Apart(u32),
}

#[derive(Default)]
struct Store {
    chunks: Vec<Vec<u8>>,
    apart: Vec<(Slice, Written)>,
}

#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub key: &'a [u8],
    pub seqno: SeqNo,
    /// `None` is a delete.
    pub value: Option<&'a [u8]>,
    apart: Option<&'a (Slice, Written)>,
}

impl<'a> Row<'a> {
    pub fn new(key: &'a [u8], seqno: SeqNo, value: Option<&'a [u8]>) -> Self {
        Self { key, seqno, value, apart: None }
    }

    pub fn size(&self) -> usize {
        self.key.len() + self.value.map_or(0, <[u8]>::len)
    }

    /// Whether [`to_slices`](Self::to_slices) copies it.
    pub fn is_packed(&self) -> bool {
        self.apart.is_none()
    }

    pub fn to_slices(self) -> (Slice, Written) {
        self.apart.cloned().unwrap_or_else(|| (self.key.into(), (self.seqno, self.value.map(Into::into))))
    }

    fn header(&self) -> [u8; HEADER_BYTES] {
        let (mut header, value) = ([0; HEADER_BYTES], self.value.map_or(NO_VALUE, |it| it.len() as u16));
        header[..8].copy_from_slice(&self.seqno.to_le_bytes());
        header[8..10].copy_from_slice(&(self.key.len() as u16).to_le_bytes());
        header[10..].copy_from_slice(&value.to_le_bytes());
        header
    }
}

/// The table takes both the lowest and the highest bits.
fn widened(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Buffer {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn reserve(&mut self, keys: usize) {
        self.slots.reserve(keys, |slot| widened(slot.hash));
    }

    pub fn get(&self, hash: u32, key: &[u8]) -> Option<Row<'_>> {
        let is_it = |slot: &Slot| slot.hash == hash && self.store.row(slot.place).key == key;
        self.slots.find(widened(hash), is_it).map(|slot| self.store.row(slot.place))
    }

    /// Returns the row as it is stored, and how much more memory the buffer takes.
    pub fn insert(&mut self, hash: u32, row: Row<'_>) -> (Row<'_>, usize) {
        let Self { slots, store } = self;
        let is_it = |slot: &Slot| slot.hash == hash && store.row(slot.place).key == row.key;
        let (place, grown) = match slots.entry(widened(hash), is_it, |slot| widened(slot.hash)) {
            Entry::Occupied(mut slot) => {
                let place = slot.get().place;
                let stored = store.overwrite(place, row).map_or_else(|| store.add(row), |it| (place, it));
                slot.get_mut().place = stored.0;
                stored
            }
            Entry::Vacant(vacant) => {
                let (place, grown) = store.add(row);
                vacant.insert(Slot { hash, place });
                (place, grown + SLOT_BYTES)
            }
        };
        (store.row(place), grown)
    }

    /// In no order.
    pub fn places(&self) -> impl Iterator<Item = Place> {
        self.slots.iter().map(|slot| slot.place)
    }

    pub fn row(&self, place: Place) -> Row<'_> {
        self.store.row(place)
    }

    /// In no order.
    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.places().map(|place| self.row(place))
    }
}

impl Store {
    fn row(&self, place: Place) -> Row<'_> {
        match place {
            Place::Apart(index) => {
                let apart @ (key, (seqno, value)) = &self.apart[index as usize];
                Row { apart: Some(apart), ..Row::new(key, *seqno, value.as_deref()) }
            }
            Place::Packed { chunk, offset } => {
                let packed = self.chunks[chunk as usize][offset.into()..].split_first_chunk::<HEADER_BYTES>();
                let (&[seqno @ .., k0, k1, v0, v1], rest) = packed.expect("a row starts with its header");
                let (key, rest) = rest.split_at(u16::from_le_bytes([k0, k1]).into());
                let length = Some(u16::from_le_bytes([v0, v1])).filter(|&length| length != NO_VALUE);
                Row::new(key, u64::from_le_bytes(seqno), length.map(|length| &rest[..length.into()]))
            }
        }
    }

    /// Returns how much it has grown, or `None` if the row does not fit in that place.
    fn overwrite(&mut self, place: Place, row: Row<'_>) -> Option<usize> {
        let room = self.row(place).size();
        match place {
            Place::Apart(index) => self.apart[index as usize].1 = (row.seqno, row.value.map(Into::into)),
            Place::Packed { .. } if row.size() > room => return None,
            Place::Packed { chunk, offset } => {
                let (header, rest) = self.chunks[chunk as usize][offset.into()..].split_at_mut(HEADER_BYTES);
                header.copy_from_slice(&row.header());
                rest[row.key.len()..row.size()].copy_from_slice(row.value.unwrap_or_default());
            }
        }
        Some(row.size().saturating_sub(room))
    }

    fn add(&mut self, row: Row<'_>) -> (Place, usize) {
        if row.size() > MAX_PACKED_BYTES {
            self.apart.push(row.to_slices());
            return (Place::Apart(self.apart.len() as u32 - 1), ENTRY_BYTES + row.size());
        }
        let bytes = HEADER_BYTES + row.size();
        if self.chunks.last().is_none_or(|last| last.len() + bytes > last.capacity()) {
            let doubled = self.chunks.last().map_or(0, |last| 2 * last.capacity());
            self.chunks.push(Vec::with_capacity(doubled.clamp(CHUNK_BYTES.0, CHUNK_BYTES.1)));
        }
        let chunk = self.chunks.len() - 1;
        let place = Place::Packed { chunk: chunk as u32, offset: self.chunks[chunk].len() as u16 };
        for part in [&row.header(), row.key, row.value.unwrap_or_default()] {
            self.chunks[chunk].extend_from_slice(part);
        }
        (place, bytes)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_map_and_counts_all_that_it_holds() {
        for seed in 0..20 {
            println!("seed {seed}");
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut buffer, mut model, mut counted) = (Buffer::default(), BTreeMap::new(), 0);
            for seqno in 0..3_000 {
                let number = rng.u32(..600);
                let (key, hash) = (number.to_string().into_bytes(), number % 200);
                let length = [0, 7, 100, rng.usize(..2 * MAX_PACKED_BYTES)][rng.usize(..4)];
                let value = (rng.u8(..5) > 0).then(|| vec![rng.u8(..); length]);
                let found = buffer.get(hash, &key).map(|row| (row.seqno, row.value.map(<[u8]>::to_vec)));
                assert_eq!(found.as_ref(), model.get(&key));
                counted += buffer.insert(hash, Row::new(&key, seqno, value.as_deref())).1;
                model.insert(key, (seqno, value));
            }
            let owned = |(key, (seqno, value)): (Slice, Written)| {
                (key.to_vec(), (seqno, value.map(|it| it.to_vec())))
            };
            assert_eq!(buffer.rows().map(Row::to_slices).map(owned).collect::<BTreeMap<_, _>>(), model);
            let apart = buffer.rows().filter(|row| !row.is_packed()).map(|row| row.size());
            assert!(counted >= buffer.store.chunks.iter().map(Vec::len).chain(apart).sum());
        }
    }
}
