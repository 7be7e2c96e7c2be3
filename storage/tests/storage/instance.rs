use std::fs;
use std::path::PathBuf;

use bytes::Bytes;
use disco_proto::ids::Version;
use disco_storage::engine::copy_checkpoint;
use disco_storage::log::Write;
use disco_storage::{Cut, Error, LocalDisk, Record, keys};
use disco_testbed::cluster::Store;
use tempfile::TempDir;

use crate::rig::{
    Kind, Model, Rig, SHARD, files_in, on_both_engines, on_both_engines_and_stores, rows, storage,
};
use crate::{flip_bit, google};

on_both_engines_and_stores!(
    an_instance_equals_a_map_through_checkpoints_compactions_and_handovers,
    a_damaged_local_table_is_an_error_and_is_fetched_again,
    a_table_damaged_before_it_was_shipped_never_reaches_the_mount,
    a_damaged_or_missing_shared_table_is_named,
    a_deposed_owner_deletes_nothing_that_its_successor_needs,
    a_dropped_namespace_and_deleted_keys_give_their_room_back,
);

// These never touch the shared storage, or only on their way.
on_both_engines!(
    a_fetched_row_never_hides_a_later_write,
    snapshots_expire_rather_than_keep_more_memtables_than_the_budget,
    tables_that_pile_up_hold_writers_back_and_are_never_shipped_unreadably,
);

#[tokio::test]
async fn an_idle_mark_goes_with_a_checkpoint_that_fails_or_is_published() {
    let mut rig = Rig::new(Kind::Lsm, 0, 64 << 20).await;
    let folder = rig.root.path().join("mount/shards/0");
    let marks = || {
        files_in(folder.clone()).iter().filter(|file| file.extension().is_some_and(|it| it == "idle")).count()
    };
    let idle = || Cut { marks_idle: true, ..Cut::default() };
    fs::write(folder.join("1-0.checkpoint"), "its name is taken").unwrap();
    assert!(rig.instance.ship(idle()).await.is_err());
    assert_eq!(marks(), 0);
    rig.instance.ship(idle()).await.unwrap();
    assert_eq!(marks(), 1);
    rig.checkpoint().await.unwrap();
    assert_eq!(marks(), 0);
}

async fn an_instance_equals_a_map_through_checkpoints_compactions_and_handovers(store: Store, kind: Kind) {
    for seed in 0..if store == Store::Mount { 6 } else { 2 } {
        let mut rig = Rig::on(store, kind, seed, 64 << 20).await;
        let mut earlier = (rig.instance.snapshot(Default::default()).unwrap(), Model::new());
        for _ in 0..60 {
            rig.write(40);
            match rig.rng.u8(..10) {
                0..4 => rig.checkpoint().await.unwrap(),
                4 => while rig.instance.compact().await.unwrap() {},
                5 => drop(rig.instance.reclaim(|_| false).await.unwrap()),
                6 | 7 => {
                    while rig.instance.reads_mount() {
                        rig.instance.fetch_next().await.unwrap();
                    }
                    earlier = (rig.instance.snapshot(Default::default()).unwrap(), rig.model.clone());
                }
                choice => {
                    rig.checkpoint().await.unwrap();
                    assert_eq!(
                        rig.shared_files().await.len(),
                        rig.published.tables.len() + 1,
                        "garbage is gone"
                    );
                    rig.reopen(choice == 8).await.unwrap();
                }
            }
            for _ in 0..20 {
                let key = rig.random_key();
                let expected = rig.model.get(&key).cloned();
                assert!(rig.instance.peek(&key).is_none_or(|found| found == expected));
                assert_eq!(rig.instance.fetch_row(key).unwrap().record, expected);
            }
            assert_eq!(rig.scan().unwrap(), rig.model);
            assert_eq!(rows(&earlier.0).unwrap(), earlier.1, "a snapshot never changes");
        }
    }
}

async fn a_fetched_row_never_hides_a_later_write(kind: Kind) {
    let (mut rig, key) = (Rig::new(kind, 1, 64 << 20).await, keys::stored(1, b"k"));
    let absent = [rig.instance.fetch_row(key.clone()).unwrap()];
    assert_eq!(rig.instance.current_row(&key, &absent), Some(None));

    // Too large for the cache of rows.
    let record = Record::plain(Version(1), vec![7; 5_000].into());
    rig.set([key.clone()], Some(&record.value));
    assert_eq!(rig.instance.current_row(&key, &absent), Some(Some(record)));
    rig.checkpoint().await.unwrap();
    assert_eq!(rig.instance.current_row(&key, &absent), None);
    rig.reopen(false).await.unwrap();
    assert_eq!(rig.instance.current_row(&key, &absent), None);
}

async fn a_damaged_local_table_is_an_error_and_is_fetched_again(store: Store, kind: Kind) {
    let mut rig = Rig::on(store, kind, 1, 64 << 20).await;
    rig.write(500);
    rig.checkpoint().await.unwrap();
    flip_bit(&files_in(rig.root.path().join("first/copies/0"))[0], 100);
    assert!(matches!(rig.scan(), Err(Error::Local { .. })));
    assert!(rig.instance.repair().await.unwrap());
    assert_eq!(rig.scan().unwrap(), rig.model);
}

async fn a_table_damaged_before_it_was_shipped_never_reaches_the_mount(store: Store, kind: Kind) {
    let mut rig = Rig::on(store, kind, 2, 64 << 20).await;
    rig.write(500);
    rig.instance.seal();
    rig.instance.flush().await.unwrap();
    let engine = files_in(rig.root.path().join("first/scratch")).remove(0);
    let mut files = files_in(if kind == Kind::Lsm { engine.join("tables") } else { engine });
    // LevelDB's tables have numbers for names, and so come before its other files.
    files.sort();
    flip_bit(&files[0], 100);
    assert!(matches!(rig.checkpoint().await, Err(Error::Local { .. })));
    assert_eq!(rig.shared_files().await, Vec::<String>::new());
    assert!(!rig.instance.repair().await.unwrap(), "only the log has it");
}

async fn a_damaged_or_missing_shared_table_is_named(store: Store, kind: Kind) {
    let mut rig = Rig::on(store, kind, 3, 64 << 20).await;
    rig.write(500);
    rig.checkpoint().await.unwrap();
    let (table, objects) = (rig.shared_table(), rig.shared.mount.objects.clone());
    let names_it = |result: Result<(), Error>| matches!(result, Err(Error::Damaged { file, .. }) if file == objects.locate(&table));
    rig.shared.flip_bit(&table, 100).await;
    if objects.is_linkable() {
        rig.reopen(true).await.unwrap();
        assert!(rig.scan().is_err());
        assert!(names_it(rig.instance.fetch_next().await));
        rig.shared.flip_bit(&table, -20).await;
    }
    assert!(names_it(rig.reopen(true).await));
    objects.remove(&table).await.unwrap();
    assert!(names_it(rig.reopen(true).await));
}

async fn a_deposed_owner_deletes_nothing_that_its_successor_needs(store: Store, kind: Kind) {
    let mut rig = Rig::on(store, kind, 4, 64 << 20).await;
    rig.write(100);
    rig.instance.seal();
    rig.instance.flush().await.unwrap();
    let deposed = rig.instance.clone();
    let (id, last) = deposed.ship(Cut::default()).await.unwrap();
    rig.published = last.clone();
    rig.reopen(true).await.unwrap();
    rig.write(100);
    rig.checkpoint().await.unwrap();
    deposed.collect_garbage(id, last, &[]).await.unwrap();
    assert_eq!(rig.shared_files().await.len(), 3);
    rig.reopen(true).await.unwrap();
    assert_eq!(rig.scan().unwrap(), rig.model);
}

async fn a_dropped_namespace_and_deleted_keys_give_their_room_back(store: Store, kind: Kind) {
    let mut rig = Rig::on(store, kind, 5, 64 << 20).await;
    rig.write(2000);
    rig.checkpoint().await.unwrap();
    assert!(rig.instance.reclaim(|namespace| namespace == 1).await.unwrap());
    rig.model.retain(|key, _| keys::namespace_of(key) != Some(1));
    assert_eq!(rig.scan().unwrap(), rig.model);
    assert!(!rig.instance.reclaim(|namespace| namespace == 1).await.unwrap(), "nothing is left to do");

    let deletes: Vec<_> = rig.model.keys().map(|key| Write { key: key.clone(), value: None }).collect();
    rig.instance.apply(&deletes).unwrap();
    rig.checkpoint().await.unwrap();
    assert!(rig.instance.reclaim(|_| false).await.unwrap());
    rig.checkpoint().await.unwrap();
    assert_eq!(rig.published.tables, []);
    assert_eq!(files_in(rig.root.path().join("first/copies/0")), Vec::<PathBuf>::new());
}

async fn snapshots_expire_rather_than_keep_more_memtables_than_the_budget(kind: Kind) {
    let (mut rig, mut snapshots) = (Rig::new(kind, 6, 1 << 20).await, Vec::new());
    for _ in 0..10 {
        rig.write(100);
        snapshots.push(rig.instance.snapshot(Default::default()).unwrap());
        rig.checkpoint().await.unwrap();
    }
    assert!(snapshots[0].view().is_some() && snapshots[9].view().is_none());
    assert_eq!(rig.storage.budget.buffered(), 0);
}

#[test]
fn a_local_directory_of_another_cluster_or_process_is_refused() {
    let root = TempDir::new().unwrap();
    let refusal = |cluster| LocalDisk::open(root.path(), cluster).err().map(|error| error.to_string());
    let held = LocalDisk::open(root.path(), "a").unwrap();
    assert!(refusal("a").unwrap().contains("in use"));
    drop(held);
    assert!(refusal("b").unwrap().contains("another cluster"));
    assert_eq!(refusal("a"), None);
}

/// `lsm-tree` would write such a manifest wrong, and the shard would never open again.
async fn tables_that_pile_up_hold_writers_back_and_are_never_shipped_unreadably(kind: Kind) {
    let mut rig = Rig::new(kind, 7, 64 << 20).await;
    for runs in 1..=256 {
        // The same key each time, so that no two tables can share a run.
        let write = Write { key: keys::stored(1, b"k"), value: Some(Bytes::new()) };
        rig.apply(Version(runs), vec![write]);
        rig.instance.seal();
        rig.instance.flush().await.unwrap();
        assert_eq!(rig.instance.is_backlogged(), runs >= 48, "{runs}");
    }
    assert_eq!(rig.checkpoint().await.is_err(), kind == Kind::Lsm);
    while rig.instance.compact().await.unwrap() {}
    assert!(!rig.instance.is_backlogged());
    rig.checkpoint().await.unwrap();
    rig.reopen(true).await.unwrap();
    assert_eq!(rig.instance.fetch_row(keys::stored(1, b"k")).unwrap().record.unwrap().version, Version(256));
}

#[tokio::test]
#[ignore = "needs plyvel"]
async fn google_opens_a_copy_of_a_leveldb_checkpoint() {
    let mut rig = Rig::new(Kind::Leveldb, 8, 64 << 20).await;
    for _ in 0..7 {
        rig.write(300);
        rig.instance.compact().await.unwrap();
        rig.checkpoint().await.unwrap();
    }
    let copy = async |name: &str| {
        let copy = rig.root.path().join(name);
        copy_checkpoint(&rig.root.path().join("mount"), SHARD, &copy).await.map(|_| copy)
    };
    let stored = |(key, record): (&Bytes, &Record)| {
        (key.to_vec(), [&record.version.0.to_le_bytes(), &record.value[..]].concat())
    };
    assert!(google::read(&copy("whole").await.unwrap()).unwrap() == rig.model.iter().map(stored).collect());
    assert!(copy("whole").await.unwrap_err().to_string().contains("not empty"));

    rig.shared.flip_bit(&rig.shared_table(), 100).await;
    assert!(
        matches!(copy("broken").await, Err(Error::Damaged { file, .. }) if file.ends_with(rig.shared_table()))
    );
    assert!(google::read(&rig.root.path().join("broken")).unwrap_err().contains("CURRENT"));
}

#[tokio::test]
async fn a_checkpoint_of_another_engine_is_refused() {
    let mut rig = Rig::new(Kind::Lsm, 9, 64 << 20).await;
    rig.checkpoint().await.unwrap();
    let copied = copy_checkpoint(&rig.root.path().join("mount"), SHARD, &rig.root.path().join("copy")).await;
    assert!(copied.unwrap_err().to_string().contains("\"lsm-3\" tables"));
    let cut = Cut::default();
    let (id, _) = rig.instance.ship(cut).await.unwrap();
    let read = storage(Kind::Leveldb, &rig.root, &rig.shared.mount, "other", 1 << 20)
        .read_checkpoint(SHARD, id)
        .await;
    assert!(matches!(read, Err(Error::Refused(_))));
}

#[tokio::test]
async fn the_key_of_a_row_does_not_hold_its_large_value() {
    let mut rig = Rig::new(Kind::Lsm, 1, 64 << 20).await;
    let write = Write { key: keys::stored(1, b"key"), value: Some(vec![7; 1_000].into()) };
    rig.apply(Version(1), vec![write]);
    let (key, record) = rig.scan().unwrap().pop_first().unwrap();
    assert!(key.is_unique() && record.value.len() == 1_000);
}
