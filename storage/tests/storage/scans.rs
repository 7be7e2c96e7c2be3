//! Scans of both engines, beside a plain map.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use bytes::Bytes;
use disco_storage::engine::{EngineSnapshot, Engines, LeveldbEngines, LsmEngines};
use disco_storage::log::Write;
use disco_storage::{Budget, Direction, Step, keys};

use crate::seeded;

type Model = BTreeMap<Bytes, Bytes>;

/// Many keys differ only in their last zeros.
fn random_key(rng: &mut fastrand::Rng) -> Bytes {
    keys::stored(1, &[&rng.u16(..400).to_be_bytes()[..], &vec![0; rng.usize(..3)]].concat())
}

fn assert_scans_equal(snapshot: &dyn EngineSnapshot, model: &Model, rng: &mut fastrand::Rng) {
    for direction in [Direction::Forward, Direction::Reverse].repeat(6) {
        let (start, end) = (random_key(rng), Some(random_key(rng)).filter(|_| rng.u8(..5) > 0));
        let steps: Vec<_> = snapshot.steps(&start, end.as_deref(), direction).map(Result::unwrap).collect();
        assert!(steps.is_sorted_by(|a, b| direction.compare(a.key(), b.key()).is_le()));
        let found = steps.into_iter().filter_map(Step::into_row);
        let end = end.map_or(Unbounded, |end| Excluded(end.max(start.clone())));
        let expected = direction.walk(model.range((Included(start.clone()), end.clone())));
        assert!(found.eq(expected.map(|(k, v)| (k.clone(), v.clone()))), "{direction:?} {start:?} {end:?}");
    }
}

#[test]
fn scans_in_both_directions_equal_a_map() {
    let budget = Budget::new(16 << 20);
    let kinds: [&dyn Engines; 2] = [&LsmEngines::new(&budget), &LeveldbEngines::new(&budget)];
    for engines in kinds {
        let (directory, rng) = (tempfile::tempdir().unwrap(), &mut seeded(fastrand::u64(..)));
        let (engine, mut model) = (engines.open(directory.path()).unwrap(), Model::new());
        let mut older = (engine.snapshot().unwrap(), model.clone());
        for round in 0..30 {
            // Some tables have a block for each key.
            let (lengths, deletes) = [(0..40, 80), (0..2_000, 80), (5_000..6_000, 0)][rng.usize(..3)].clone();
            for _ in 0..rng.usize(1..300) {
                let value = (rng.u8(..) >= deletes).then(|| vec![round; rng.usize(lengths.clone())].into());
                let write = Write { key: random_key(rng), value };
                engine.apply(std::slice::from_ref(&write)).unwrap();
                match write.value {
                    Some(value) => model.insert(write.key, value),
                    None => model.remove(&write.key),
                };
            }
            let steps = rng.u8(..5);
            (steps > 0).then(|| engine.seal());
            (steps > 1).then(|| engine.flush().unwrap());
            while steps > 3 && engine.compact().unwrap() {}
            (round % 10 == 7).then(|| engine.compact_fully(&[].into()).unwrap());
            assert_scans_equal(&*older.0, &older.1, rng);
            older = (engine.snapshot().unwrap(), model.clone());
            assert_scans_equal(&*older.0, &older.1, rng);
        }
    }
}
