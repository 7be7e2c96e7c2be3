//! Ranges jump over deleted keys, and never over a live one.

use std::sync::Arc;

use bytes::Bytes;
use disco_storage::{Direction, Snapshot};

use crate::rig::{Kind, Model, Rig, key, on_both_engines};

on_both_engines!(
    scans_of_snapshots_of_any_age_equal_a_map_while_spans_are_learnt_and_cut,
    a_queue_and_a_stack_pass_few_deletes_however_many_there_were,
    a_deleted_range_is_learnt_by_scans_that_overlap_each_other_and_puts,
);

async fn scans_of_snapshots_of_any_age_equal_a_map_while_spans_are_learnt_and_cut(kind: Kind) {
    const KEYS: u32 = 200;
    let mut rig = Rig::new(kind, fastrand::u64(..), 64 << 20).await;
    let mut snapshots: Vec<(Arc<Snapshot>, Model)> = Vec::new();
    for _ in 0..4_000 {
        let first = rig.rng.u32(..KEYS);
        let last = first + rig.rng.u32(..KEYS);
        match rig.rng.u8(..100) {
            0 if rig.rng.bool() => rig.flush().await,
            0 => while rig.instance.compact().await.unwrap() {},
            1..5 => rig.set((first..last.min(KEYS)).map(|number| key(1, number)), None),
            5..25 => rig.set([key(1, first)], Some(b"")),
            25..45 => {
                snapshots.insert(0, (rig.instance.snapshot(Default::default()).unwrap(), rig.model.clone()))
            }
            _ => {
                snapshots.truncate(4);
                let Some((snapshot, model)) = rig.rng.choice(&snapshots) else { continue };
                let direction = if rig.rng.bool() { Direction::Forward } else { Direction::Reverse };
                let (start, end, limit) = (key(1, first / 2), key(1, last), rig.rng.usize(1..20));
                let view = snapshot.view().unwrap();
                let found = view.rows(&start, Some(&end), direction).map(|row| row.unwrap().0);
                let expected =
                    direction.walk(model.range(start.clone()..end.clone())).map(|row| row.0.clone());
                assert_eq!(found.take(limit).collect::<Vec<_>>(), expected.take(limit).collect::<Vec<_>>());
            }
        }
    }
}

/// The first key of namespace 2 from one end, and how many deletes it took to find it.
fn first(snapshot: &Snapshot, direction: Direction) -> (Option<Bytes>, u64) {
    let view = snapshot.view().unwrap();
    let row = view.rows(&key(2, 0), Some(&key(3, 0)), direction).next();
    (row.map(|row| row.unwrap().0), snapshot.deletes_passed())
}

async fn a_queue_and_a_stack_pass_few_deletes_however_many_there_were(kind: Kind) {
    for direction in [Direction::Forward, Direction::Reverse] {
        let mut rig = Rig::new(kind, 1, 64 << 20).await;
        rig.set((0..500).flat_map(|number| [key(1, number), key(4, number)]), Some(b"other"));
        let mut next = 0;
        for round in 0..40 {
            // Every other stack starts again at its bottom, and so puts keys that it has deleted.
            let from = if direction == Direction::Reverse && round % 2 == 1 { 0 } else { next };
            let items = from..from + if round == 21 { 1_000 } else { 60 };
            next = next.max(items.end);
            rig.set(items.clone().map(|number| key(2, number)), Some(b"item"));
            for expected in direction.walk(items).map(|number| Some(key(2, number))).chain([None]) {
                let (found, passed) = first(&rig.instance.snapshot(Default::default()).unwrap(), direction);
                assert_eq!(found, expected);
                assert!(passed <= 32, "{direction:?}, round {round}: it passed {passed} deletes");
                rig.set(found, None);
            }
            if round % 8 == 7 {
                rig.flush().await;
            }
        }
    }
}

async fn a_deleted_range_is_learnt_by_scans_that_overlap_each_other_and_puts(kind: Kind) {
    let mut rig = Rig::new(kind, 1, 64 << 20).await;
    rig.set((0..=2_000).map(|number| key(2, number)), Some(b"item"));
    rig.flush().await;
    rig.set((0..2_000).map(|number| key(2, number)), None);
    let (mut earlier, mut costs) = (rig.instance.snapshot(Default::default()).unwrap(), Vec::new());
    for number in 0..6 {
        let later = rig.instance.snapshot(Default::default()).unwrap();
        rig.set([key(1, number)], Some(b"elsewhere"));
        let (found, passed) = first(&earlier, Direction::Forward);
        earlier = later;
        assert_eq!(found, Some(key(2, 2_000)));
        costs.push(passed);
    }
    assert_eq!((costs[0], costs[5]), (2_000, 1), "{costs:?}");
}
