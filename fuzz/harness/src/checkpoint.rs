//! A checkpoint, and the record of duplicates in it.

use std::path::{Component, Path};

use disco_proto::ids::Version;
use disco_storage::checkpoint::Checkpoint;
use disco_storage::requests::Requests;
use xxhash_rust::xxh3::xxh3_64;

pub fn decode(data: &[u8]) -> bool {
    parse(data);
    let content = &data[..data.len().saturating_sub(size_of::<u64>())];
    parse(&[content, &xxh3_64(content).to_le_bytes()].concat())
}

fn parse(data: &[u8]) -> bool {
    let file = Path::new("fuzzed.checkpoint");
    let checkpoint = match Checkpoint::from_file(data, file) {
        Ok(checkpoint) => checkpoint,
        Err(error) => {
            assert!(error.to_string().contains("fuzzed.checkpoint"), "{error}");
            return false;
        }
    };
    assert_eq!(Checkpoint::from_file(&checkpoint.to_file(), file).unwrap(), checkpoint);

    let tables = checkpoint.tables.iter().map(|table| &table.path);
    for path in tables.chain(checkpoint.small_files.iter().map(|small| &small.path)) {
        let joined = Path::new("/engine").join(path);
        assert!(
            joined.starts_with("/engine") && joined.components().all(|part| part != Component::ParentDir)
        );
    }

    let mut requests = Requests::load(&checkpoint.requests);
    for floor in [0, checkpoint.applied] {
        requests.raise_floor(floor);
        assert_eq!(Requests::load(&requests.save(Version(u64::MAX))), requests);
    }
    true
}
