//! Decides which records may be written at the same time.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use crate::limits::{WINDOW_BYTES, WINDOW_RECORDS};

/// So many that different keys seldom wait for each other.
const LANES: usize = 16 * WINDOW_RECORDS;

pub struct Record {
    /// How many records come before it in the input, or before the first that it has replaced.
    number: u64,
    lane: usize,
    key_length: usize,
    bytes: Vec<u8>,
    pub ttl: Option<Duration>,
}

impl Record {
    pub fn new(number: u64, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Self {
        let lane = xxh3_64(key) as usize % LANES;
        Self { number, lane, key_length: key.len(), bytes: [key, value].concat(), ttl }
    }

    pub fn key(&self) -> &[u8] {
        &self.bytes[..self.key_length]
    }

    pub fn value(&self) -> &[u8] {
        &self.bytes[self.key_length..]
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}

/// 1. A key has one lane, and a lane has at most one write in flight, so a key's writes land in input order.
/// 2. A waiting record gives way to a later one of its key, so a key that repeats does not slow the import.
pub struct Window {
    lanes: Vec<Lane>,
    /// Of the records in flight or waiting.
    records: usize,
    bytes: usize,
    admitted: u64,
}

#[derive(Default)]
struct Lane {
    in_flight: Option<u64>,
    /// Oldest first.
    waiting: Vec<Record>,
}

impl Window {
    pub fn new() -> Self {
        Self { lanes: (0..LANES).map(|_| Lane::default()).collect(), records: 0, bytes: 0, admitted: 0 }
    }

    pub fn has_room(&self) -> bool {
        self.records < WINDOW_RECORDS && self.bytes < WINDOW_BYTES
    }

    /// Returns the record if it may be written now.
    pub fn admit(&mut self, record: Record) -> Option<Record> {
        self.admitted += 1;
        self.records += 1;
        self.bytes += record.size();
        let lane = &mut self.lanes[record.lane];
        if lane.in_flight.is_none() {
            lane.in_flight = Some(record.number);
            return Some(record);
        }
        match lane.waiting.iter_mut().find(|waiting| waiting.key() == record.key()) {
            Some(replaced) => {
                self.records -= 1;
                self.bytes -= replaced.size();
                *replaced = Record { number: replaced.number, ..record };
            }
            None => lane.waiting.push(record),
        }
        None
    }

    /// Takes a record that has been written, and returns the one that waited for it.
    pub fn finish(&mut self, record: &Record) -> Option<Record> {
        self.records -= 1;
        self.bytes -= record.size();
        let lane = &mut self.lanes[record.lane];
        let next = (!lane.waiting.is_empty()).then(|| lane.waiting.remove(0));
        lane.in_flight = next.as_ref().map(|next| next.number);
        next
    }

    pub fn admitted(&self) -> u64 {
        self.admitted
    }

    /// How many records are written or replaced, in any order.
    pub fn finished(&self) -> u64 {
        self.admitted - self.records as u64
    }

    /// How many records at the start of the input are in, each with its own value or a later one.
    pub fn written(&self) -> u64 {
        self.lanes.iter().filter_map(|lane| lane.in_flight).min().unwrap_or(self.admitted)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn the_last_record_of_a_key_wins_in_any_order_of_answers() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let keys: Vec<_> = (0..300).map(|_| random.u8(..=seed as u8 * 2)).collect();
            let (mut window, mut in_flight, mut store) =
                (Window::new(), Vec::<Record>::new(), HashMap::new());
            while window.finished() < 300 {
                let number = window.admitted();
                if number < 300 && (in_flight.is_empty() || random.u8(..3) > 0) {
                    let mut record =
                        Record::new(number, &[keys[number as usize]], &number.to_be_bytes(), None);
                    record.lane %= 8;
                    in_flight.extend(window.admit(record));
                    continue;
                }
                let record = in_flight.swap_remove(random.usize(..in_flight.len()));
                assert!(in_flight.iter().all(|other| other.key() != record.key()), "seed {seed}");
                let value = u64::from_be_bytes(record.value().try_into().unwrap());
                assert!(store.insert(record.key()[0], value) < Some(value), "seed {seed}");
                in_flight.extend(window.finish(&record));
                if random.u8(..10) == 0 {
                    assert!((0..window.written()).all(|n| store[&keys[n as usize]] >= n), "seed {seed}");
                }
            }
            assert_eq!(store, keys.into_iter().zip(0..).collect(), "seed {seed}");
            assert_eq!((window.written(), window.bytes, in_flight.len()), (300, 0, 0), "seed {seed}");
        }
    }
}
