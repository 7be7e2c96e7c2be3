//! Storage on real files, and in a real bucket.

mod bucket;
mod checkpoint;
mod costs;
mod empty_spans;
mod google;
mod instance;
mod leveldb_directory;
mod leveldb_engine;
mod log;
mod log_in_bucket;
mod requests;
mod rig;
mod scans;
mod store;

fn seeded(seed: u64) -> fastrand::Rng {
    println!("seed {seed}");
    fastrand::Rng::with_seed(seed)
}

fn random_bytes(rng: &mut fastrand::Rng, lengths: std::ops::Range<usize>) -> bytes::Bytes {
    (0..rng.usize(lengths)).map(|_| rng.u8(..)).collect()
}

fn flip_bit(file: &std::path::Path, byte: usize) {
    let mut data = std::fs::read(file).unwrap();
    data[byte] ^= 0x10;
    std::fs::write(file, data).unwrap();
}
