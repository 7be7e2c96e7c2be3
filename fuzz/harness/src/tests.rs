use std::fs;
use std::path::Path;

use super::*;

/// A seed that is refused would leave the fuzzer at the decoder's door.
fn run_seeds(target: &str, decode: fn(&[u8]) -> bool) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../seeds").join(target);
    let seeds: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!seeds.is_empty());
    for seed in seeds {
        println!("{}", seed.display());
        let data = fs::read(&seed).unwrap();
        let is_finding = seed.file_name().unwrap().to_string_lossy().starts_with("refused-");
        assert_eq!(decode(&data), !is_finding);
        assert!(
            (0..data.len()).step_by(7).any(|length| !decode(&data[..length])),
            "no part of it is refused"
        );
    }
}

#[test]
fn segment_seeds() {
    run_seeds("segment", segment::decode);
}

#[test]
fn group_seeds() {
    run_seeds("group", group::decode);
}

#[test]
fn value_seeds() {
    run_seeds("value", value::decode);
}

#[test]
fn cursor_seeds() {
    run_seeds("cursor", cursor::decode);
}

#[test]
fn checkpoint_seeds() {
    run_seeds("checkpoint", checkpoint::decode);
}

#[test]
fn records_seeds() {
    run_seeds("records", records::decode);
}

#[test]
fn journal_seeds() {
    run_seeds("journal", journal::decode);
}

#[test]
fn trace_seeds() {
    run_seeds("trace", history::decode);
}

#[test]
fn jepsen_seeds() {
    run_seeds("jepsen", history::decode);
}

#[test]
fn import_seeds() {
    run_seeds("import", import::decode);
}

#[test]
fn latencies_seeds() {
    run_seeds("latencies", latencies::decode);
}

#[test]
fn leveldb_seeds() {
    run_seeds("leveldb", leveldb::decode);
}
