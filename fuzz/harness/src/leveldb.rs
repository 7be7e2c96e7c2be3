//! A LevelDB directory, as `disco import` reads it. The input's first byte says which part of it the rest is.

use std::fs;

use disco_storage::leveldb_directory::Reader;
use disco_storage::leveldb_format::manifest::{self, Listing, Manifest};
use disco_storage::leveldb_format::records::frame;
use disco_storage::leveldb_format::table_writer::TableWriter;
use disco_storage::leveldb_format::{CURRENT, TaggedKey, table_name};
use tempfile::TempDir;

use crate::text::assert_printable;

const TABLE: u64 = 2;
/// No pairs, no restarts and no compression.
const EMPTY_BLOCK: [u8; 5] = [0; 5];

pub fn decode(data: &[u8]) -> bool {
    let (edit, log, block): (&[u8], _, &[u8]) = match data {
        [b'm', edit @ ..] => (edit, Vec::new(), &EMPTY_BLOCK),
        [b'b', batch @ ..] => (&[], frame(batch), &EMPTY_BLOCK),
        [b'l', log @ ..] => (&[], log.to_vec(), &EMPTY_BLOCK),
        [b't', block @ ..] if !block.is_empty() => (&[], Vec::new(), block),
        _ => return false,
    };
    let (key, mut table) =
        (TaggedKey { key: b"k".into(), sequence: 1, is_put: true }, TableWriter::default());
    table.add_block(&key.encode(), block);
    let (directory, table) = (TempDir::new().unwrap(), table.finish());
    let listing =
        Listing { level: 0, number: TABLE, size: table.len() as u64, smallest: key.clone(), largest: key };
    let first = Manifest { next_file: 9, last_sequence: 9, tables: vec![listing], ..Manifest::default() };
    for (name, content) in [
        (CURRENT, manifest::current()),
        (manifest::NAME, [first.to_file(), frame(edit)].concat()),
        (&table_name(TABLE), table),
        ("000003.log", log),
    ] {
        fs::write(directory.path().join(name), content).unwrap();
    }
    match Reader::open(directory.path()).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(rows) => {
            assert!(rows.is_sorted_by(|a, b| a.0 < b.0), "keys repeat, or are out of order");
            true
        }
        Err(error) => {
            assert!(error.to_string().contains(&*directory.path().to_string_lossy()), "{error}");
            assert_printable(&error.to_string());
            false
        }
    }
}
