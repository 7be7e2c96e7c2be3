//! Gets and scans of an engine's tables.

use bytes::Bytes;
use rusty_leveldb::{DB, DBIterator, LdbIterator};

use super::session::{Purpose, Session};
use super::tables::Tables;
use crate::leveldb_format::Entry;
use crate::leveldb_format::manifest::{LEVELS, Listing, Manifest, TaggedKey};
use crate::{Result, keys};

/// A `DB` with this many tables in level 0 wants to compact them.
const CROWDED: usize = 4;
/// Before every stored key, since those begin with a namespace id; and the least key after it.
const DECOY_KEY: &[u8] = &[0];
const AFTER_DECOY: &[u8] = &[0, 0];

pub fn get(tables: &Tables, key: &[u8]) -> Result<Option<Bytes>> {
    let end = keys::after(key);
    let Some(mut session) = open(tables, key, Some(&end), Purpose::Get)? else { return Ok(None) };
    session.call(|db| match db.get(key) {
        Some(value) => Ok(Some(value)),
        // After a false positive of the filter, it takes the next key's delete for this key's. A seek does not.
        None => {
            Ok(seek(db, key, Some(&end))?.current().filter(|(found, _)| found == key).map(|(_, value)| value))
        }
    })
}

fn seek(db: &mut DB, start: &[u8], end: Option<&[u8]>) -> rusty_leveldb::Result<DBIterator> {
    if let Some(end) = end {
        // Stops the iterator, which would pass any number of deletes to find a live key. It is never stored.
        db.put(end, b"")?;
    }
    let mut iterator = db.new_iter()?;
    iterator.seek(start.max(AFTER_DECOY));
    Ok(iterator)
}

/// A session over the tables that may hold keys of the range, if there are any. It writes no table.
fn open(tables: &Tables, start: &[u8], end: Option<&[u8]>, purpose: Purpose) -> Result<Option<Session>> {
    let overlaps =
        |table: &&Listing| *table.largest.key >= *start && end.is_none_or(|end| *table.smallest.key < *end);
    // The `DB` uses these sizes only to tell whether a level needs compaction.
    let weightless = |table: &Listing| Listing { size: 0, ..table.clone() };
    let mut listed: Vec<_> = tables.manifest.tables.iter().filter(overlaps).map(weightless).collect();
    if listed.is_empty() {
        return Ok(None);
    }
    let Manifest { next_file, last_sequence, .. } = tables.manifest;
    if listed.iter().filter(|table| table.level == 0).count() >= CROWDED {
        listed.push(decoy(next_file));
    }
    // Past every stored sequence number, since a get misses a key that equals its block's separator in both parts.
    let (next_file, last_sequence) = (next_file + 1, last_sequence + 1);
    let manifest = Manifest { next_file, last_sequence, tables: listed, ..Manifest::default() };
    Session::open(tables, &manifest, purpose).map(Some)
}

/// Opening a `DB` runs its most urgent compaction, and nothing turns that off. This table, which has no file,
/// overfills its level so far that it goes first; and as it overlaps nothing, it only moves down in the manifest.
fn decoy(number: u64) -> Listing {
    let key = TaggedKey { key: DECOY_KEY.to_vec(), sequence: 1, is_put: true };
    Listing { level: LEVELS - 2, number, size: 1 << 60, smallest: key.clone(), largest: key }
}

/// The live keys of a range, with a sequence number below any memtable's. It ends after an error.
pub struct Scan {
    open: Option<(DBIterator, Session)>,
    has_begun: bool,
    end: Option<Vec<u8>>,
}

impl Scan {
    pub fn new(tables: &Tables, start: &[u8], end: Option<&[u8]>) -> Result<Self> {
        let open = match open(tables, start, end, Purpose::Scan)? {
            Some(mut session) => Some((session.call(|db| seek(db, start, end))?, session)),
            None => None,
        };
        Ok(Self { open, has_begun: false, end: end.map(<[u8]>::to_vec) })
    }
}

impl Iterator for Scan {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Self::Item> {
        let (iterator, session) = self.open.as_mut()?;
        let advances = std::mem::replace(&mut self.has_begun, true);
        let row = session.call(|_| {
            if advances {
                iterator.advance();
            }
            Ok(iterator.current())
        });
        match row {
            Ok(Some((key, value))) if self.end.as_ref().is_none_or(|end| key[..] < end[..]) => {
                Some(Ok(Entry { key: key.into(), sequence: 0, value: Some(value.to_vec()) }))
            }
            last => {
                self.open = None;
                last.err().map(Err)
            }
        }
    }
}
