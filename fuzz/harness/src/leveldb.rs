//! A LevelDB directory, as `disco import` reads it. The input's first byte says which part of it the rest is.

use std::fs;

use disco_storage::leveldb_directory::Reader;
use prost::encoding::encode_varint;
use tempfile::TempDir;

use crate::text::assert_printable;

const TABLE_MAGIC: u64 = 0xdb47_7524_8b80_fb57;
/// No pairs, no restarts and no compression.
const EMPTY_BLOCK: [u8; 5] = [0; 5];
/// `k`, put with the sequence number 1.
const TAGGED_KEY: [u8; 9] = *b"k\x01\x01\0\0\0\0\0\0";
/// No log, 9 as the next file, and 9 as the last sequence number.
const FIRST_EDIT: [u8; 6] = [2, 0, 3, 9, 4, 9];

pub fn decode(data: &[u8]) -> bool {
    let (edit, log, block): (&[u8], _, &[u8]) = match data {
        [b'm', edit @ ..] => (edit, Vec::new(), &EMPTY_BLOCK),
        [b'b', batch @ ..] => (&[], record(batch), &EMPTY_BLOCK),
        [b'l', log @ ..] => (&[], log.to_vec(), &EMPTY_BLOCK),
        [b't', block @ ..] if !block.is_empty() => (&[], Vec::new(), block),
        _ => return false,
    };
    let (directory, table) = (TempDir::new().unwrap(), table(block));
    let key = [&[TAGGED_KEY.len() as u8], &TAGGED_KEY[..]].concat();
    let added_table = [numbers(&[7, 0, 2, table.len()]), key.repeat(2)].concat();
    let manifest = [&FIRST_EDIT, &added_table[..], edit].map(record).concat();
    for (name, content) in [
        ("CURRENT", b"MANIFEST-000001\n".to_vec()),
        ("MANIFEST-000001", manifest),
        ("000002.ldb", table),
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

fn checksum(data: &[u8]) -> [u8; 4] {
    crc32c::crc32c(data).rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes()
}

fn numbers(numbers: &[usize]) -> Vec<u8> {
    let mut encoded = Vec::new();
    numbers.iter().for_each(|&number| encode_varint(number as u64, &mut encoded));
    encoded
}

/// In one fragment.
fn record(content: &[u8]) -> Vec<u8> {
    let checked = [&[1], content].concat();
    [&checksum(&checked)[..], &(content.len() as u16).to_le_bytes(), &checked].concat()
}

/// Of one block, whose last byte names its compression.
fn table(block: &[u8]) -> Vec<u8> {
    let mut file = Vec::new();
    let mut add = |block: &[u8]| {
        let handle = numbers(&[file.len(), block.len() - 1]);
        file.extend([block, &checksum(block)].concat());
        handle
    };
    let handle = add(block);
    let index =
        [&numbers(&[0, TAGGED_KEY.len(), handle.len()])[..], &TAGGED_KEY, &handle, &EMPTY_BLOCK].concat();
    let mut footer = [add(&EMPTY_BLOCK), add(&index)].concat();
    footer.resize(40, 0);
    [&file[..], &footer, &TABLE_MAGIC.to_le_bytes()].concat()
}
