//! One part of the row cache: rows that lie side by side in a ring, and a hash table of their places.
//!
//! A new row takes the place of the oldest. One that was read since it was placed is moved out of the way instead, which
//! is the CLOCK algorithm. Caches that allocate each row spend more on a small one than its bytes, and hold half as many.

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The instance, the row's room, and the lengths of the key and the value.
const HEADER_BYTES: usize = 14;
/// It bounds the number of rows, so that their table takes about an eighth of the memory.
const MIN_ROOM: usize = 128;
/// Copying a larger row costs more than finding it again.
const MAX_ROOM: usize = (4 << 10) + HEADER_BYTES;
/// In place of the value's length.
const HIDDEN: u16 = u16::MAX;
/// For one new row, so that no get waits for a whole turn of the ring.
const MAX_ROWS_SPARED: usize = 32;

/// A stored key of one instance.
#[derive(Clone, Copy)]
pub struct RowKey<'a> {
    instance: u64,
    key: &'a [u8],
    pub hash: u64,
}

impl<'a> RowKey<'a> {
    pub fn new(instance: u64, key: &'a [u8]) -> Self {
        Self { instance, key, hash: xxh3_64_with_seed(key, instance) }
    }
}

/// The rows of this turn are in `..head`, and those that are left of the last turn in `tail..end`.
#[derive(Default)]
pub struct RowRing {
    slots: HashTable<Slot>,
    bytes: Vec<u8>,
    capacity: usize,
    head: usize,
    tail: usize,
    end: usize,
}

struct Slot {
    at: u32,
    /// Those bits of the hash that the table needs to grow without reading a row.
    hash: [u8; 3],
    was_read: bool,
}

struct Row<'a> {
    instance: u64,
    room: usize,
    key: &'a [u8],
    value: Option<&'a [u8]>,
}

impl<'a> Row<'a> {
    fn at(bytes: &'a [u8], at: usize) -> Self {
        let header = bytes[at..].split_first_chunk::<HEADER_BYTES>().expect("a row starts with its header");
        let (&[instance @ .., r0, r1, k0, k1, v0, v1], rest) = header;
        let (key, rest) = rest.split_at(u16::from_le_bytes([k0, k1]).into());
        let length = Some(u16::from_le_bytes([v0, v1])).filter(|&length| length != HIDDEN);
        let (instance, room) = (u64::from_le_bytes(instance), u16::from_le_bytes([r0, r1]).into());
        Self { instance, room, key, value: length.map(|length| &rest[..length.into()]) }
    }

    fn write(&self, bytes: &mut [u8]) {
        let lengths =
            [self.room as u16, self.key.len() as u16, self.value.map_or(HIDDEN, |it| it.len() as u16)];
        let (header, rest) = bytes.split_at_mut(HEADER_BYTES);
        header[..8].copy_from_slice(&self.instance.to_le_bytes());
        header[8..].copy_from_slice(lengths.map(u16::to_le_bytes).as_flattened());
        let ((key, rest), value) = (rest.split_at_mut(self.key.len()), self.value.unwrap_or_default());
        key.copy_from_slice(self.key);
        rest[..value.len()].copy_from_slice(value);
    }
}

fn shortened(hash: u64) -> [u8; 3] {
    let [a, b, c, ..] = hash.to_le_bytes();
    [a, b, c]
}

/// The table takes both the lowest and the highest bits.
fn widened([a, b, c]: [u8; 3]) -> u64 {
    u64::from_le_bytes([a, b, 0, 0, 0, 0, 0, c])
}

impl RowRing {
    /// It takes its memory only as rows come.
    pub fn new(bytes: usize) -> Self {
        Self { capacity: bytes / 8 * 7, ..Self::default() }
    }

    /// How much of the ring has ever been used, and its size.
    pub fn fill(&self) -> (u64, u64) {
        (self.bytes.len() as u64, self.capacity as u64)
    }

    pub fn get(&mut self, key: RowKey<'_>) -> Option<&[u8]> {
        let slot = self.find(key)?;
        slot.was_read = true;
        let at = slot.at as usize;
        Row::at(&self.bytes, at).value
    }

    /// The row keeps its room for the next value. Returns whether it had one.
    pub fn hide(&mut self, key: RowKey<'_>) -> bool {
        let Some(at) = self.find(key).map(|slot| slot.at as usize) else { return false };
        let had_value = Row::at(&self.bytes, at).value.is_some();
        self.bytes[at + HEADER_BYTES - 2..at + HEADER_BYTES].copy_from_slice(&HIDDEN.to_le_bytes());
        had_value
    }

    /// Afterwards the key has this value, or none if it is too large.
    pub fn keep(&mut self, key: RowKey<'_>, value: &[u8]) {
        let room = MIN_ROOM.max(HEADER_BYTES + key.key.len() + value.len());
        let mut row = Row { instance: key.instance, room, key: key.key, value: Some(value) };
        if let Some(at) = self.find(key).map(|slot| slot.at as usize) {
            let old_room = Row::at(&self.bytes, at).room;
            if room <= old_room {
                row.room = old_room;
                return row.write(&mut self.bytes[at..]);
            }
            self.take_slot(key.hash, at);
        }
        if room <= MAX_ROOM.min(self.capacity) {
            self.make_room(room);
            row.write(&mut self.bytes[self.head..]);
            self.place(key.hash, room);
        }
    }

    fn find(&mut self, RowKey { instance, key, hash }: RowKey<'_>) -> Option<&mut Slot> {
        let (hash, bytes) = (shortened(hash), &self.bytes);
        let is_it = |row: Row<'_>| row.instance == instance && row.key == key;
        self.slots
            .find_mut(widened(hash), |slot| slot.hash == hash && is_it(Row::at(bytes, slot.at as usize)))
    }

    fn take_slot(&mut self, hash: u64, at: usize) -> Option<Slot> {
        let entry = self.slots.find_entry(widened(shortened(hash)), |slot| slot.at as usize == at);
        Some(entry.ok()?.remove().0)
    }

    /// Takes in the row that was written at the head.
    fn place(&mut self, hash: u64, room: usize) {
        let slot = Slot { at: self.head as u32, hash: shortened(hash), was_read: false };
        self.slots.insert_unique(widened(slot.hash), slot, |slot| widened(slot.hash));
        self.head += room;
    }

    fn make_room(&mut self, room: usize) {
        let mut spared = 0;
        while self.head + room > if self.tail == self.end { self.capacity } else { self.tail } {
            if self.tail == self.end {
                (self.end, self.head, self.tail) = (self.head, 0, 0);
            }
            let oldest = Row::at(&self.bytes, self.tail);
            let (hash, place) =
                (RowKey::new(oldest.instance, oldest.key).hash, self.tail..self.tail + oldest.room);
            self.tail = place.end;
            if self.take_slot(hash, place.start).is_some_and(|slot| slot.was_read) && spared < MAX_ROWS_SPARED
            {
                self.bytes.copy_within(place.clone(), self.head);
                self.place(hash, place.len());
                spared += 1;
            }
        }
        self.bytes.reserve_exact(self.capacity - self.bytes.len());
        self.bytes.resize(self.bytes.len().max(self.head + room), 0);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_gives_the_last_value_or_none_and_stays_within_its_memory() {
        for seed in 0..30 {
            println!("seed {seed}");
            let mut rng = fastrand::Rng::with_seed(seed);
            let memory = [100, 3 << 10, 64 << 10][seed as usize % 3];
            let (mut ring, mut model) = (RowRing::new(memory), BTreeMap::new());
            for _ in 0..5_000 {
                let name = (rng.u64(..2), rng.u32(..200).to_string());
                let key = RowKey::new(name.0, name.1.as_bytes());
                let found = ring.get(key).map(<[u8]>::to_vec);
                assert!(found.is_none() || found.as_ref() == model.get(&name));
                if rng.u8(..4) == 0 {
                    assert_eq!(ring.hide(key), found.is_some());
                    assert_eq!(ring.get(key), None);
                    model.remove(&name);
                } else {
                    let value = vec![rng.u8(..); [0, 100, 300, rng.usize(..6 << 10)][rng.usize(..4)]];
                    ring.keep(key, &value);
                    assert!(memory < 1 << 10 || value.len() > 300 || ring.get(key) == Some(&value));
                    model.insert(name, value);
                }
                assert!(ring.bytes.capacity() <= memory && ring.slots.len() * MIN_ROOM <= memory);
            }
        }
    }

    #[test]
    fn a_row_that_is_read_outlasts_many_that_are_not() {
        let (mut ring, popular) = (RowRing::new(16 << 10), RowKey::new(0, b"popular"));
        ring.keep(popular, b"value");
        for number in 0..10_000u32 {
            assert_eq!(ring.get(popular), Some(&b"value"[..]));
            ring.keep(RowKey::new(0, &number.to_be_bytes()), b"once");
        }
        assert_eq!(ring.get(RowKey::new(0, &0u32.to_be_bytes())), None);
    }
}
