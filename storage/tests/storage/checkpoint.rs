use std::path::Path;

use disco_storage::Error;
use disco_storage::checkpoint::{Checkpoint, SavedPosition, SmallFile, Table};
use disco_storage::log::Write;
use disco_storage::transactions::{Attempt, Commit, Intent, Unfinished};

use crate::{random_bytes, seeded};

fn read(data: &[u8]) -> Result<Checkpoint, Error> {
    Checkpoint::from_file(data, Path::new("1-2.checkpoint"))
}

#[test]
fn a_checkpoint_reads_back_and_any_flip_or_cut_is_damage() {
    for seed in 0..30 {
        let mut rng = seeded(seed);
        let table = |number| Table { path: format!("tables/{number}"), number, ..Table::default() };
        let checkpoint = Checkpoint {
            applied: rng.u64(..),
            tables: (0..rng.u64(..4)).map(table).collect(),
            small_files: vec![SmallFile { path: "current".into(), content: random_bytes(&mut rng, 0..30) }],
            log: rng.bool().then(|| SavedPosition { log: rng.u64(..), segment: rng.u32(..) }),
            transactions: rng.bool().then(|| {
                let attempt = Attempt { begun_us: rng.u64(..), number: rng.u64(..), ..Attempt::default() };
                let writes = vec![Write::delete(random_bytes(&mut rng, 5..30))];
                let intent = Intent { attempt, version: rng.u64(..), writes, ..Intent::default() };
                Unfinished { intents: vec![intent], commits: vec![Commit { attempt, intents: Vec::new() }] }
            }),
            ..Checkpoint::default()
        };
        let data = checkpoint.to_file();
        assert_eq!(read(&data).unwrap(), checkpoint);
        for byte in 0..data.len() {
            let mut flipped = data.to_vec();
            flipped[byte] ^= 1 << rng.u8(..8);
            assert!(matches!(read(&flipped), Err(Error::Damaged { .. })));
            assert!(matches!(read(&data[..byte]), Err(Error::Damaged { .. })));
        }
    }
}

#[test]
fn a_path_that_leaves_the_engines_directory_is_damage() {
    for path in ["../x", "/etc/x", "tables/../../x"] {
        let tables = vec![Table { path: path.into(), ..Table::default() }];
        let error = read(&Checkpoint { tables, ..Checkpoint::default() }.to_file()).unwrap_err();
        assert!(error.to_string().contains("outside"), "{error}");
    }
}

#[test]
fn a_newer_format_is_refused_by_number() {
    let mut data = b"DISCOCKP\x02\0\0\0".to_vec();
    data.extend(xxhash_rust::xxh3::xxh3_64(&data).to_le_bytes());
    assert!(matches!(read(&data), Err(Error::Refused(why)) if why.contains("format 2")));
}
