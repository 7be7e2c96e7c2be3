//! Makes new tables. They are garbage until they are installed, so a failure leaves nothing behind.

use std::collections::BTreeMap;
use std::fs::File;

use lsm_tree::Slice;

use super::session::{Purpose, Session, TABLE_BYTES};
use super::table_file::{BLOCK_BYTES, TableFile};
use super::tables::{Summary, Table, Tables};
use crate::engine::scan::Step;
use crate::leveldb_format::manifest::{Listing, Manifest};
use crate::leveldb_format::table::Scan;
use crate::leveldb_format::{Problem, table_name};
use crate::{Error, Result};

/// Added to each entry's size, which bounds the `DB`'s memtable when entries are small.
const ENTRY_BYTES: usize = 64;

/// Adds tables to level 0 that hold the writes of `steps`, which come in key order and with no key twice.
pub fn add(tables: &mut Tables, steps: impl Iterator<Item = Result<Step<Slice>>>) -> Result<()> {
    let write = |step: Step<Slice>| match step {
        Step::Bound(_) => None,
        Step::Deleted(key) => Some((key, None)),
        Step::Row(key, value) => Some((key, Some(value))),
    };
    let mut writes = steps.filter_map(|step| step.map(write).transpose()).peekable();
    while let Some(first) = writes.peek() {
        let large_values = matches!(first, Ok((_, Some(value))) if value.len() >= BLOCK_BYTES);
        let (empty, purpose) = (tables.emptied(), Purpose::Write { large_values });
        let (mut session, mut bytes) = (Session::open(&empty, &empty.manifest, purpose)?, 0);
        while bytes < TABLE_BYTES
            && let Some((key, value)) = writes.next().transpose()?
        {
            bytes += ENTRY_BYTES + key.len() + value.as_ref().map_or(0, |value| value.len());
            session.call(|db| match &value {
                Some(value) => db.put(&key, value),
                None => db.delete(&key),
            })?;
        }
        // The only way to make it flush. No stored key is in this range, so nothing is compacted.
        session.call(|db| db.compact_range(&[0], &[0]))?;
        let Tables { manifest, files, .. } = outcome(&session, &empty)?;
        (tables.manifest.next_file, tables.manifest.last_sequence) =
            (manifest.next_file, manifest.last_sequence);
        tables.manifest.tables.extend(manifest.tables.into_iter().map(|table| Listing { level: 0, ..table }));
        tables.files.extend(files);
    }
    Ok(())
}

/// Lets the `DB` run the one compaction that it runs on opening. `None` if it needed none.
pub fn compact(tables: &Tables) -> Result<Option<Tables>> {
    let large_values = tables
        .files
        .values()
        .any(|table| table.summary.block_per_key && table.file.size >= BLOCK_BYTES as u64);
    let after = outcome(&Session::open(tables, &tables.manifest, Purpose::Write { large_values })?, tables)?;
    let places = |tables: &Tables| -> BTreeMap<_, _> {
        tables.manifest.tables.iter().map(|table| (table.number, table.level)).collect()
    };
    Ok((places(&after) != places(tables)).then_some(after))
}

/// The tables that the session's manifest lists now, which are among `before` or new.
fn outcome(session: &Session, before: &Tables) -> Result<Tables> {
    let manifest = Manifest::read(&session.disk.manifest.borrow()[..]).map_err(|problem| {
        Error::local(&before.directory, format!("its new manifest is wrong: {problem}"))
    })?;
    let mut after = before.emptied();
    for listing in &manifest.tables {
        let table = match before.files.get(&listing.number) {
            Some(table) => table.clone(),
            None => adopt(session, listing)?,
        };
        after.files.insert(listing.number, table);
    }
    // The commit log stands in for LevelDB's own.
    after.manifest = Manifest { log: 0, previous_log: 0, ..manifest };
    Ok(after)
}

fn adopt(session: &Session, listing: &Listing) -> Result<Table> {
    let path = session.disk.directory.join(table_name(listing.number));
    let file = TableFile::open(path, listing.size, &session.disk.caches)?;
    let written = session.disk.written.borrow_mut().remove(&listing.number);
    let written = written.ok_or_else(|| Error::local(&file.path, "it is listed, but was not written"))?;
    file.set_garbage(true);
    let summary = summarize(&file, written.hasher.digest128());
    Ok(Table { summary: summary.map_err(|problem| Error::local(&file.path, problem))?, file })
}

/// Reads the table back with DISCO's own strict decoder, which also checks its blocks and the order of its keys.
fn summarize(table: &TableFile, checksum: u128) -> Result<Summary, Problem> {
    let mut scan = Scan::new(File::open(&table.path)?, table.size)?;
    let mut summary = Summary { checksum, entries: 0, deletes: 0, block_per_key: true };
    while let Some(entry) = scan.read()? {
        summary.entries += 1;
        summary.block_per_key &= scan.is_key_indexed();
        summary.deletes += u64::from(entry.value.is_none());
    }
    Ok(summary)
}
