//! Gets from an engine's tables.

use bytes::Bytes;
use rusty_leveldb::{DB, DBIterator, LdbIterator};

use super::session::{Purpose, Session};
use super::tables::Tables;
use crate::leveldb_format::manifest::{LEVELS, Listing, Manifest, TaggedKey};
use crate::{Result, keys};

/// A `DB` with this many tables in level 0 wants to compact them.
const CROWDED: usize = 4;
/// Before every stored key, since those begin with a namespace id; and the least key after it.
const DECOY_KEY: &[u8] = &[0];
const AFTER_DECOY: &[u8] = &[0, 0];

pub fn get(tables: &Tables, key: &[u8]) -> Result<Option<Bytes>> {
    let Some(mut session) = open(tables, key)? else { return Ok(None) };
    session.call(|db| match db.get(key) {
        Some(value) => Ok(Some(value)),
        // After a false positive of the filter, it takes the next key's delete for this key's. A seek does not.
        None => Ok(seek(db, key)?.current().filter(|(found, _)| found == key).map(|(_, value)| value)),
    })
}

fn seek(db: &mut DB, key: &[u8]) -> rusty_leveldb::Result<DBIterator> {
    // Stops the iterator, which would pass any number of deletes to find a live key. It is never stored.
    db.put(&keys::after(key), b"")?;
    let mut iterator = db.new_iter()?;
    iterator.seek(key.max(AFTER_DECOY));
    Ok(iterator)
}

/// A session over the tables that may hold the key, if there are any. It writes no table.
fn open(tables: &Tables, key: &[u8]) -> Result<Option<Session>> {
    let overlaps = |table: &&Listing| (&table.smallest.key[..]..=&table.largest.key[..]).contains(&key);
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
    Session::open(tables, &manifest, Purpose::Get).map(Some)
}

/// Opening a `DB` runs its most urgent compaction, and nothing turns that off. This table, which has no file,
/// overfills its level so far that it goes first; and as it overlaps nothing, it only moves down in the manifest.
fn decoy(number: u64) -> Listing {
    let key = TaggedKey { key: DECOY_KEY.to_vec(), sequence: 1, is_put: true };
    Listing { level: LEVELS - 2, number, size: 1 << 60, smallest: key.clone(), largest: key }
}
