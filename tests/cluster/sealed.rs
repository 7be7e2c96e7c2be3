//! Values that prove by a checksum which key and which write they belong to.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// `serial`, then filler that does not compress, drawn from the key and the serial.
pub fn seal(key: &str, serial: u64, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes.max(16)];
    fastrand::Rng::with_seed(xxh3_64_with_seed(key.as_bytes(), serial)).fill(&mut value);
    value[..8].copy_from_slice(&serial.to_le_bytes());
    value
}

/// The serial of a value that must be `bytes` long, and whole.
#[track_caller]
pub fn unseal(key: &str, value: &[u8], bytes: usize) -> u64 {
    let serial = u64::from_le_bytes(*value.first_chunk().unwrap_or_else(|| panic!("{key} holds {value:?}")));
    assert!(value == seal(key, serial, bytes), "{key} holds bytes that were never written to it");
    serial
}
