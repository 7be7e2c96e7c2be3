use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use disco_proto::ids::{Epoch, ShardId, Version};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::engine::{LsmEngines, Record};
use disco_storage::identity::Marker;
use disco_storage::log::Write;
use disco_storage::mount::DirectoryMount;
use disco_storage::{Blocking, Budget, Cut, Error, Instance, LocalDisk, Snapshot, Storage, keys};
use tempfile::TempDir;

use crate::{flip_bit, random_bytes, seeded};

const SHARD: ShardId = ShardId(0);
type Model = BTreeMap<Bytes, Record>;

/// One shard, handed between servers, beside a plain map.
struct Rig {
    root: TempDir,
    storage: Arc<Storage>,
    instance: Arc<Instance>,
    published: Checkpoint,
    epoch: u32,
    model: Model,
    rng: fastrand::Rng,
}

fn storage(root: &TempDir, server: &str, memory: u64) -> Arc<Storage> {
    let (mount, budget) = (Arc::new(DirectoryMount::new(&root.path().join("mount"))), Budget::new(memory));
    let local = LocalDisk::open(&root.path().join(server), "test").unwrap();
    Storage::new("test", mount, local, Arc::new(LsmEngines::new(&budget)), budget, Blocking::Pool)
}

fn rows(snapshot: &Snapshot) -> Result<Model, Error> {
    snapshot.view().unwrap().rows(b"", None).collect()
}

impl Rig {
    async fn new(seed: u64, memory: u64) -> Self {
        let root = TempDir::new().unwrap();
        let storage = storage(&root, "first", memory);
        Marker::new("test").format(&*storage.mount, 1).await.unwrap();
        let published = Checkpoint::default();
        let instance = Instance::open(&storage, SHARD, Epoch(1), &published).await.unwrap();
        Self { root, storage, instance, published, epoch: 1, model: Model::new(), rng: seeded(seed) }
    }

    fn random_key(&mut self) -> Bytes {
        keys::stored(self.rng.u32(1..3), &[self.rng.u8(..8), self.rng.u8(200..)])
    }

    fn write(&mut self, batches: usize) {
        for _ in 0..batches {
            let version = Version(self.rng.u64(..));
            let writes: Vec<_> = (0..self.rng.usize(1..4))
                .map(|_| Write {
                    key: self.random_key(),
                    value: (self.rng.u8(..4) > 0).then(|| random_bytes(&mut self.rng, 0..100)),
                })
                .collect();
            self.instance.apply(version, &writes).unwrap();
            for Write { key, value } in writes {
                match value {
                    Some(value) => self.model.insert(key, Record { version, value }),
                    None => self.model.remove(&key),
                };
            }
        }
    }

    async fn checkpoint(&mut self) -> Result<(), Error> {
        self.instance.seal();
        self.instance.flush().await?;
        let cut = Cut { applied: Version(0), requests: Default::default(), log: None };
        let (id, _) = self.instance.ship(cut).await?;
        self.published = self.storage.read_checkpoint(SHARD, id).await?;
        self.instance.collect_garbage(id, self.published.clone()).await
    }

    /// Opens the published checkpoint, on a server with an empty disk or on the same one.
    async fn reopen(&mut self, elsewhere: bool) -> Result<(), Error> {
        self.epoch += 1;
        if elsewhere {
            self.storage = storage(&self.root, &self.epoch.to_string(), 64 << 20);
        }
        self.instance = Instance::open(&self.storage, SHARD, Epoch(self.epoch), &self.published).await?;
        Ok(())
    }

    fn scan(&self) -> Result<Model, Error> {
        rows(&self.instance.snapshot().unwrap())
    }

    fn shared_files(&self) -> Vec<PathBuf> {
        files_in(self.root.path().join("mount/shards/0"))
    }

    fn shared_table(&self) -> PathBuf {
        self.shared_files().into_iter().find(|file| file.extension().unwrap() == "table").unwrap()
    }
}

fn files_in(folder: PathBuf) -> Vec<PathBuf> {
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[tokio::test]
async fn an_instance_equals_a_map_through_checkpoints_compactions_and_handovers() {
    for seed in 0..6 {
        let mut rig = Rig::new(seed, 64 << 20).await;
        let mut earlier = (rig.instance.snapshot().unwrap(), Model::new());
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
                    earlier = (rig.instance.snapshot().unwrap(), rig.model.clone());
                }
                choice => {
                    rig.checkpoint().await.unwrap();
                    assert_eq!(rig.shared_files().len(), rig.published.tables.len() + 1, "garbage is gone");
                    rig.reopen(choice == 8).await.unwrap();
                }
            }
            for _ in 0..20 {
                let key = rig.random_key();
                assert_eq!(rig.instance.get(&key).unwrap().as_ref(), rig.model.get(&key));
            }
            assert_eq!(rig.scan().unwrap(), rig.model);
            assert_eq!(rows(&earlier.0).unwrap(), earlier.1, "a snapshot never changes");
        }
    }
}

#[tokio::test]
async fn a_damaged_local_table_is_an_error_and_is_fetched_again() {
    let mut rig = Rig::new(1, 64 << 20).await;
    rig.write(500);
    rig.checkpoint().await.unwrap();
    flip_bit(&files_in(rig.root.path().join("first/copies/0"))[0], 100);
    assert!(matches!(rig.scan(), Err(Error::Local { .. })));
    assert!(rig.instance.repair().await.unwrap());
    assert_eq!(rig.scan().unwrap(), rig.model);
}

#[tokio::test]
async fn a_table_damaged_before_it_was_shipped_never_reaches_the_mount() {
    let mut rig = Rig::new(2, 64 << 20).await;
    rig.write(500);
    rig.instance.seal();
    rig.instance.flush().await.unwrap();
    let engine = files_in(rig.root.path().join("first/scratch")).remove(0);
    flip_bit(&files_in(engine.join("tables"))[0], 100);
    assert!(matches!(rig.checkpoint().await, Err(Error::Local { .. })));
    assert_eq!(rig.shared_files(), Vec::<PathBuf>::new());
    assert!(!rig.instance.repair().await.unwrap(), "only the log has it");
}

#[tokio::test]
async fn a_damaged_or_missing_shared_table_is_named() {
    let mut rig = Rig::new(3, 64 << 20).await;
    rig.write(500);
    rig.checkpoint().await.unwrap();
    let table = rig.shared_table();
    let names_it =
        |result: Result<(), Error>| matches!(result, Err(Error::Damaged { file, .. }) if file == table);
    flip_bit(&table, 100);
    rig.reopen(true).await.unwrap();
    assert!(rig.scan().is_err());
    assert!(names_it(rig.instance.fetch_next().await));
    flip_bit(&table, std::fs::metadata(&table).unwrap().len() as usize - 20);
    assert!(names_it(rig.reopen(true).await));
    std::fs::remove_file(&table).unwrap();
    assert!(names_it(rig.reopen(true).await));
}

#[tokio::test]
async fn a_deposed_owner_deletes_nothing_that_its_successor_needs() {
    let mut rig = Rig::new(4, 64 << 20).await;
    rig.write(100);
    rig.instance.seal();
    rig.instance.flush().await.unwrap();
    let deposed = rig.instance.clone();
    let (id, last) =
        deposed.ship(Cut { applied: Version(0), requests: Default::default(), log: None }).await.unwrap();
    rig.published = last.clone();
    rig.reopen(true).await.unwrap();
    rig.write(100);
    rig.checkpoint().await.unwrap();
    deposed.collect_garbage(id, last).await.unwrap();
    assert_eq!(rig.shared_files().len(), 3);
    rig.reopen(true).await.unwrap();
    assert_eq!(rig.scan().unwrap(), rig.model);
}

#[tokio::test]
async fn a_dropped_namespace_and_deleted_keys_give_their_room_back() {
    let mut rig = Rig::new(5, 64 << 20).await;
    rig.write(2000);
    rig.checkpoint().await.unwrap();
    assert!(rig.instance.reclaim(|namespace| namespace == 1).await.unwrap());
    rig.model.retain(|key, _| keys::namespace_of(key) != Some(1));
    assert_eq!(rig.scan().unwrap(), rig.model);
    assert!(!rig.instance.reclaim(|namespace| namespace == 1).await.unwrap(), "nothing is left to do");

    let deletes: Vec<_> = rig.model.keys().map(|key| Write { key: key.clone(), value: None }).collect();
    rig.instance.apply(Version(1), &deletes).unwrap();
    rig.checkpoint().await.unwrap();
    assert!(rig.instance.reclaim(|_| false).await.unwrap());
    rig.checkpoint().await.unwrap();
    assert_eq!(rig.published.tables, []);
    assert_eq!(files_in(rig.root.path().join("first/copies/0")), Vec::<PathBuf>::new());
}

#[tokio::test]
async fn snapshots_expire_rather_than_keep_more_memtables_than_the_budget() {
    let (mut rig, mut snapshots) = (Rig::new(6, 1 << 20).await, Vec::new());
    for _ in 0..10 {
        rig.write(100);
        snapshots.push(rig.instance.snapshot().unwrap());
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
#[tokio::test]
async fn tables_that_pile_up_hold_writers_back_and_are_never_shipped_unreadably() {
    let mut rig = Rig::new(7, 64 << 20).await;
    for runs in 1..=256 {
        // The same key each time, so that no two tables can share a run.
        let write = Write { key: keys::stored(1, b"k"), value: Some(Bytes::new()) };
        rig.instance.apply(Version(runs), &[write]).unwrap();
        rig.instance.seal();
        rig.instance.flush().await.unwrap();
        assert_eq!(rig.instance.is_backlogged(), runs >= 48, "{runs}");
    }
    assert!(rig.checkpoint().await.is_err());
    while rig.instance.compact().await.unwrap() {}
    assert!(!rig.instance.is_backlogged());
    rig.checkpoint().await.unwrap();
    rig.reopen(true).await.unwrap();
    assert_eq!(rig.instance.get(&keys::stored(1, b"k")).unwrap().unwrap().version, Version(256));
}
