//! One shard on real files, for tests that run on both engines and both kinds of store.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use disco_proto::ids::{Epoch, ShardId, Version};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::engine::{Engines, LeveldbEngines, LsmEngines};
use disco_storage::log::Write;
use disco_storage::mount::Mount;
use disco_storage::{Budget, Cut, Direction, Error, Instance, LocalDisk, Record, Snapshot, Storage, keys};
use disco_testbed::cluster::Store;
use tempfile::TempDir;

use crate::store::Shared;
use crate::{random_bytes, seeded};

pub const SHARD: ShardId = ShardId(0);
pub type Model = BTreeMap<Bytes, Record>;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Lsm,
    Leveldb,
}

/// One shard, handed between servers, beside a plain map.
pub struct Rig {
    kind: Kind,
    pub root: TempDir,
    pub shared: Shared,
    pub storage: Arc<Storage>,
    pub instance: Arc<Instance>,
    pub published: Checkpoint,
    epoch: u32,
    pub model: Model,
    pub rng: fastrand::Rng,
}

pub fn storage(kind: Kind, root: &TempDir, mount: &Mount, server: &str, memory: u64) -> Arc<Storage> {
    let budget = Budget::new(memory);
    let local = LocalDisk::open(&root.path().join(server), "test").unwrap();
    let engines: Arc<dyn Engines> = match kind {
        Kind::Lsm => Arc::new(LsmEngines::new(&budget)),
        Kind::Leveldb => Arc::new(LeveldbEngines::new(&budget)),
    };
    Storage::new("test", mount.clone(), local, engines, budget)
}

pub fn key(namespace: u32, number: u32) -> Bytes {
    keys::stored(namespace, format!("{number:07}").as_bytes())
}

pub fn rows(snapshot: &Snapshot) -> Result<Model, Error> {
    snapshot.view().unwrap().rows(b"", None, Direction::Forward).collect()
}

impl Rig {
    pub async fn new(kind: Kind, seed: u64, memory: u64) -> Self {
        Self::on(Store::Mount, kind, seed, memory).await
    }

    pub async fn on(store: Store, kind: Kind, seed: u64, memory: u64) -> Self {
        let root = TempDir::new().unwrap();
        let shared = Shared::new(store, &root).await;
        let storage = storage(kind, &root, &shared.mount, "first", memory);
        let published = Checkpoint::default();
        let instance = Instance::open(&storage, SHARD, Epoch(1), &published).await.unwrap();
        Self {
            kind,
            root,
            shared,
            storage,
            instance,
            published,
            epoch: 1,
            model: Model::new(),
            rng: seeded(seed),
        }
    }

    pub fn random_key(&mut self) -> Bytes {
        keys::stored(self.rng.u32(1..3), &[self.rng.u8(..8), self.rng.u8(200..)])
    }

    pub fn write(&mut self, batches: usize) {
        for _ in 0..batches {
            let version = Version(self.rng.u64(..1 << 63));
            let writes: Vec<_> = (0..self.rng.usize(1..4))
                .map(|_| Write {
                    key: self.random_key(),
                    value: (self.rng.u8(..4) > 0).then(|| random_bytes(&mut self.rng, 0..100)),
                })
                .collect();
            self.apply(version, writes);
        }
    }

    pub fn apply(&mut self, version: Version, writes: Vec<Write>) {
        let stored =
            |Write { key, value }| Write { key, value: value.map(|it| Record::plain(version, it).encode()) };
        self.instance.apply(&writes.iter().cloned().map(stored).collect::<Vec<_>>()).unwrap();
        for Write { key, value } in writes {
            match value {
                Some(value) => self.model.insert(key, Record::plain(version, value)),
                None => self.model.remove(&key),
            };
        }
    }

    /// Puts `value` at each key, or deletes each.
    pub fn set(&mut self, keys: impl IntoIterator<Item = Bytes>, value: Option<&[u8]>) {
        let value = value.map(Bytes::copy_from_slice);
        self.apply(Version(1), keys.into_iter().map(|key| Write { key, value: value.clone() }).collect());
    }

    pub async fn flush(&self) {
        self.instance.seal();
        self.instance.flush().await.unwrap();
    }

    pub async fn checkpoint(&mut self) -> Result<(), Error> {
        self.instance.seal();
        self.instance.flush().await?;
        let cut = Cut::default();
        let (id, _) = self.instance.ship(cut).await?;
        self.published = self.storage.read_checkpoint(SHARD, id).await?;
        self.instance.collect_garbage(id, self.published.clone(), &[]).await
    }

    /// Opens the published checkpoint, on a server with an empty disk or on the same one.
    pub async fn reopen(&mut self, elsewhere: bool) -> Result<(), Error> {
        self.epoch += 1;
        if elsewhere {
            self.storage =
                storage(self.kind, &self.root, &self.shared.mount, &self.epoch.to_string(), 64 << 20);
        }
        self.instance = Instance::open(&self.storage, SHARD, Epoch(self.epoch), &self.published).await?;
        Ok(())
    }

    pub fn scan(&self) -> Result<Model, Error> {
        rows(&self.instance.snapshot(Default::default()).unwrap())
    }

    pub async fn shared_files(&self) -> Vec<String> {
        self.shared.mount.objects.list("shards/0").await.unwrap()
    }

    /// Its path on the mount.
    pub fn shared_table(&self) -> String {
        disco_storage::table::path(SHARD, &self.published.tables[0])
    }
}

pub fn files_in(folder: PathBuf) -> Vec<PathBuf> {
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

macro_rules! on_both_engines {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[tokio::test]
            async fn lsm() {
                super::$test(super::Kind::Lsm).await
            }

            #[tokio::test]
            async fn leveldb() {
                super::$test(super::Kind::Leveldb).await
            }
        }
    )+};
}
pub(crate) use on_both_engines;

macro_rules! on_both_engines_and_stores {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use super::{Kind, Store};

            async fn lsm(store: Store) {
                super::$test(store, Kind::Lsm).await
            }

            async fn leveldb(store: Store) {
                super::$test(store, Kind::Leveldb).await
            }

            crate::store::on_both_stores!(lsm, leveldb);
        }
    )+};
}
pub(crate) use on_both_engines_and_stores;
