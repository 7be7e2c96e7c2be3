//! The embedded coordinator's file, as a host opens it.

use std::fs;

use disco_coordinator::backend::embedded::Host;
use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_64_with_seed as checksum;

const FILE_HEADER_BYTES: usize = 12;
const FRAME_HEADER_BYTES: usize = 16;

pub fn decode(data: &[u8]) -> bool {
    let (directory, data) = (TempDir::new().unwrap(), with_checksums(data.to_vec()));
    let file = directory.path().join("records");
    fs::write(&file, &data).unwrap();
    let Err(error) = Host::start(directory.path(), "127.0.0.1:0") else { return true };
    assert!(error.to_string().contains(&*file.to_string_lossy()), "{error}");
    assert_eq!(fs::read(&file).unwrap(), data, "a refused file was changed");
    false
}

/// Leaves a check that starts with a zero byte as it is, so that torn and damaged frames are reached too.
fn with_checksums(mut data: Vec<u8>) -> Vec<u8> {
    let mut offset = FILE_HEADER_BYTES;
    while let Some((header, rest)) =
        data.get_mut(offset..).and_then(<[u8]>::split_first_chunk_mut::<FRAME_HEADER_BYTES>)
    {
        let length = [header[0], header[1], header[2], header[3]];
        let payload = &rest[..rest.len().min(u32::from_le_bytes(length) as usize)];
        if header[4] != 0 {
            header[4..8].copy_from_slice(&(checksum(&length, offset as u64) as u32).to_le_bytes());
        }
        if header[8] != 0 {
            header[8..].copy_from_slice(&checksum(payload, offset as u64).to_le_bytes());
        }
        offset += FRAME_HEADER_BYTES + payload.len();
    }
    data
}
