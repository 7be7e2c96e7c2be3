//! What an operation reads, writes and keeps follows what it touches, and not the size of the shard.

use std::collections::BTreeSet;

use disco_storage::{Direction, Step, Usage, keys};

use crate::rig::{Kind, Rig, files_in, key, on_both_engines};

on_both_engines!(
    long_keys_take_little_more_than_their_size,
    a_drop_rewrites_a_shard_only_for_a_fair_part_of_it,
    internal_keys_are_never_dropped,
    a_scan_reads_only_the_large_values_that_it_gives,
    the_last_keys_cost_as_little_as_the_first,
    usage_is_exact_when_small_and_close_and_bounded_when_large,
);

/// What `work` returns, and the bytes that it read from files. `None` where the system does not count them.
fn reading<T>(work: impl FnOnce() -> T) -> (T, Option<u64>) {
    let so_far = || -> Option<u64> {
        let counts = std::fs::read_to_string("/proc/thread-self/io").ok()?;
        counts.lines().find_map(|line| line.strip_prefix("rchar: "))?.parse().ok()
    };
    let (before, done, after) = (so_far(), work(), so_far());
    assert!(before.is_some() || !cfg!(target_os = "linux"));
    (done, before.zip(after).map(|(before, after)| after - before))
}

#[track_caller]
fn assert_at_most(read: Option<u64>, limit: u64) {
    assert!(read.is_none_or(|read| read <= limit), "it read {read:?} bytes, not {limit}");
}

fn shipped_bytes(rig: &Rig) -> u64 {
    rig.published.tables.iter().map(|table| table.size).sum()
}

async fn long_keys_take_little_more_than_their_size(kind: Kind) {
    for length in [1 << 10, 8 << 10] {
        let mut rig = Rig::new(kind, 1, 64 << 20).await;
        for round in 0..6 {
            let mut long_key = |_| keys::stored(1, &rig.rng.u64(..).to_be_bytes().repeat(length / 8));
            let keys: Vec<_> = (0..(1 << 19) / length).map(&mut long_key).collect();
            rig.set(keys, Some(b""));
            rig.flush().await;
            while rig.instance.compact().await.unwrap() {}
            if round == 5 {
                rig.set([key(2, 0)], None);
                rig.flush().await;
                assert!(rig.instance.reclaim(|_| false).await.unwrap());
            }
            rig.checkpoint().await.unwrap();
            let percent = 100 * shipped_bytes(&rig) / (rig.model.len() * length) as u64;
            assert!(percent <= 115, "keys of {length} bytes, round {round}: {percent}%");
        }
    }
}

async fn a_drop_rewrites_a_shard_only_for_a_fair_part_of_it(kind: Kind) {
    let mut rig = Rig::new(kind, 1, 64 << 20).await;
    let tables = |rig: &Rig| {
        files_in(rig.root.path().join("mount/shards/0"))
            .into_iter()
            .filter(|file| file.extension().unwrap() == "table")
            .collect::<BTreeSet<_>>()
    };
    rig.set((0..300).map(|number| key(1, number)), Some(b"tiny"));
    rig.set((0..10).flat_map(|number| [key(2, number), key(3, number)]), Some(&[7; 100_000]));
    rig.checkpoint().await.unwrap();
    let mixed = tables(&rig);
    rig.set((0..100).map(|number| key(4, number)), Some(&[7; 10_000]));
    rig.checkpoint().await.unwrap();

    assert!(!rig.instance.reclaim(|id| id == 1).await.unwrap(), "it rewrote 3 MB for 300 tiny keys");
    assert!(rig.instance.reclaim(|id| id == 1 || id == 4).await.unwrap());
    rig.checkpoint().await.unwrap();
    assert_eq!(tables(&rig), mixed, "a table of one namespace goes, and no other is touched");
    let engine = files_in(rig.root.path().join("first/scratch")).remove(0);
    let local = files_in(if kind == Kind::Lsm { engine.join("tables") } else { engine });
    assert!(local.iter().map(|file| file.metadata().unwrap().len()).sum::<u64>() < 2_100_000);

    assert!(rig.instance.reclaim(|id| id != 2).await.unwrap());
    rig.checkpoint().await.unwrap();
    rig.reopen(true).await.unwrap();
    rig.model.retain(|key, _| keys::namespace_of(key) == Some(2));
    assert!(rig.scan().unwrap() == rig.model && shipped_bytes(&rig) < 1_010_000);
}

async fn internal_keys_are_never_dropped(kind: Kind) {
    let mut rig = Rig::new(kind, 1, 64 << 20).await;
    rig.set([key(0, 0)], Some(b"alone in its table"));
    rig.flush().await;
    rig.set([key(0, 1), key(1, 0)], Some(b"together"));
    rig.flush().await;
    assert!(rig.instance.reclaim(|_| true).await.unwrap());
    assert!(rig.scan().unwrap().into_keys().eq([key(0, 0), key(0, 1)]));
}

async fn a_scan_reads_only_the_large_values_that_it_gives(kind: Kind) {
    const VALUE_BYTES: u64 = 100_000;
    // Too little memory to cache a value.
    let mut rig = Rig::new(kind, 1, 1 << 19).await;
    let key = |number: u32| bytes::Bytes::from([&key(1, number * 100)[..], b"/picture"].concat());
    for run in 0..4 {
        rig.set((0..5).map(|number| key(number * 4 + run)), Some(&[7; VALUE_BYTES as usize]));
        rig.flush().await;
    }
    rig.set((6..14).step_by(2).map(key), None);
    for _compacted in [false, true] {
        let snapshot = rig.instance.snapshot(Default::default()).unwrap();
        let view = snapshot.view().unwrap();
        for (direction, first) in [(Direction::Forward, 5), (Direction::Reverse, 14)] {
            let (step, read) = reading(|| view.steps(&key(5), Some(&key(15)), direction).next());
            assert_eq!(step.unwrap().unwrap(), Step::Bound(key(first)));
            assert_at_most(read, VALUE_BYTES / 10);
            let (rows, read) = reading(|| view.rows(&key(5), Some(&key(15)), direction).take(3).count());
            assert_at_most(read, rows as u64 * VALUE_BYTES + VALUE_BYTES / 10);
        }
        while rig.instance.compact().await.unwrap() {}
    }
}

async fn the_last_keys_cost_as_little_as_the_first(kind: Kind) {
    let mut rig = Rig::new(kind, 1, 64 << 20).await;
    rig.set((0..4_000).flat_map(|number| [1, 2, 3].map(|id| key(id, number))), Some(&[7; 100]));
    rig.flush().await;
    let snapshot = rig.instance.snapshot(Default::default()).unwrap();
    let view = snapshot.view().unwrap();
    for direction in [Direction::Forward, Direction::Reverse] {
        let (rows, read) = reading(|| view.rows(&key(2, 0), Some(&key(3, 0)), direction).take(20).count());
        assert_eq!(rows, 20);
        assert_at_most(read, 32 << 10);
    }
}

async fn usage_is_exact_when_small_and_close_and_bounded_when_large(kind: Kind) {
    let mut rig = Rig::new(kind, 1, 16 << 20).await;
    let of =
        |id, numbers: std::ops::Range<u32>, step| numbers.step_by(step).map(move |number| key(id, number));
    rig.set(of(1, 0..100, 1).chain(of(2, 0..12_000, 1)), Some(&[7; 500]));
    rig.set(of(3, 0..6_000, 1), Some(b""));
    rig.set(of(3, 0..6_000, 300).chain(of(5, 0..30, 1)), Some(&[7; 100_000]));
    rig.flush().await;
    rig.set(of(1, 0..100, 2).chain(of(2, 0..8_000, 2)), None);
    rig.set(of(2, 8_000..12_000, 1), Some(&[7; 100]));
    rig.flush().await;
    rig.set(of(1, 90..110, 1).chain(of(2, 11_000..13_000, 1)), Some(b"unflushed"));
    assert_eq!(rig.instance.namespaces().unwrap(), [1, 2, 3, 5]);
    for id in 1..=5 {
        let rows = rig.model.range(key(id, 0)..key(id + 1, 0));
        let bytes = rows.clone().map(|(key, record)| key.len() - 4 + record.value.len()).sum::<usize>();
        let right = Usage { keys: rows.count() as u64, bytes: bytes as u64, is_exact: id == 1 || id == 4 };
        let (usage, read) = reading(|| rig.instance.usage(id).unwrap());
        let is_close = |found: u64, right: u64| found.abs_diff(right) * 5 <= right;
        let are_close = is_close(usage.keys, right.keys) && is_close(usage.bytes, right.bytes);
        assert!(
            if right.is_exact { usage == right } else { are_close && !usage.is_exact },
            "{usage:?} {right:?}"
        );
        // The tables hold 6 MB of namespace 2.
        assert_at_most(read, if id == 2 { 3_000_000 } else { 5 << 20 });
    }
}
