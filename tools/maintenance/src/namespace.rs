//! Reads one namespace out of a backup, as a restored cluster would serve it.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use disco_catalog::Error;
use disco_coordinator::records::EngineKind;
use disco_proto::ids::{Epoch, ShardId, Version};
use disco_proto::{Span, v1};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::engine::{Engines, LeveldbEngines, LsmEngines};
use disco_storage::log::Write;
use disco_storage::revisions::Head;
use disco_storage::transactions::Attempt;
use disco_storage::{Budget, Direction, Instance, LocalDisk, Moment, Record, Snapshot, Storage, keys};
use futures::{StreamExt, TryStreamExt, stream};
use tempfile::TempDir;

use crate::archive::{Archive, Manifest};
use crate::tables::TABLES_AT_ONCE;
use crate::{SHARDS_AT_ONCE, State, problem, restores, verify};

/// For an engine's caches.
const MEMORY: u64 = 64 << 20;
/// A page ends with the row that reaches either.
const PAGE_BYTES: usize = 1 << 20;
const PAGE_ROWS: usize = 2_000;

pub struct SavedNamespace {
    pub settings: v1::Namespace,
    archive: Archive,
    manifest: Manifest,
    /// The intents that a commit lists, by attempt, shard and version. Any other is released (I16).
    committed: BTreeSet<(Attempt, u32, u64)>,
}

/// A local copy of one shard, which is deleted with this.
pub struct SavedShard {
    snapshot: Arc<Snapshot>,
    _scratch: TempDir,
}

impl SavedNamespace {
    /// Reads every checkpoint, and checks that its tables are there.
    pub async fn open(place: &Path, name: &str) -> Result<Self, Error> {
        let archive = Archive::open(place).await?;
        let manifest =
            verify::read_manifest(&archive).await?.map_err(|fault| problem::not_whole([&fault]))?;
        let namespaces = &manifest.catalog.namespaces;
        let settings = namespaces.named(name).map(v1::Namespace::from).ok_or_else(|| {
            let names = Vec::from_iter(namespaces.list.iter().map(|it| it.name.as_str())).join(", ");
            Error::Refused(format!("the backup has no namespace {name:?}; it has: {names}"))
        })?;
        let mut this = Self { settings, archive, manifest, committed: BTreeSet::new() };
        match this.read_commits().await {
            Ok(committed) => this.committed = committed,
            Err(error) => return Err(this.archive.explain(&this.manifest, error).await),
        }
        Ok(this)
    }

    async fn read_commits(&self) -> Result<BTreeSet<(Attempt, u32, u64)>, Error> {
        let (files, cluster_id) = (self.archive.files(), &self.manifest.catalog.config.cluster_id);
        let shards = self.manifest.shards().filter(|(shard, _)| self.may_be_in(*shard));
        let states = stream::iter(shards).map(|(shard, id)| State::at(files, cluster_id, shard, id));
        let (mut states, mut committed) = (states.buffer_unordered(SHARDS_AT_ONCE), BTreeSet::new());
        while let Some(State { checkpoint, faults, .. }) = states.next().await {
            if !faults.is_empty() {
                return Err(problem::not_whole(&faults));
            }
            for commit in checkpoint.and_then(|(_, it)| it.transactions).into_iter().flat_map(|it| it.commits)
            {
                committed.extend(commit.intents.iter().map(|it| (commit.attempt, it.shard, it.version)));
            }
        }
        Ok(committed)
    }

    /// When the backup began, in seconds since 1970.
    pub fn began(&self) -> u64 {
        self.manifest.began
    }

    pub fn shards(&self) -> Vec<ShardId> {
        self.manifest.shards().map(|(shard, _)| shard).filter(|shard| self.may_be_in(*shard)).collect()
    }

    fn may_be_in(&self, shard: ShardId) -> bool {
        self.settings.mode() != v1::Mode::Etcd || shard == restores::home_of(self.settings.id, &self.manifest)
    }

    /// In mode etcd: the revision at which a restored cluster would go on (I17). It notes this restore in the backup.
    pub async fn next_revision(&self) -> Result<i64, Error> {
        let mut checkpoint = self.checkpoint(restores::home_of(self.settings.id, &self.manifest)).await?;
        let epoch = restores::next_epoch_of_namespace(self.archive.files(), &self.manifest).await?;
        restores::raise_revisions(&mut checkpoint, &self.manifest, epoch)?;
        let mut heads = checkpoint.timeline.into_iter().flat_map(|timeline| timeline.heads);
        match heads.find(|head| head.namespace_id == self.settings.id) {
            Some(Head { revision, is_importing: false, .. }) => Ok(revision),
            _ => Err(Error::Refused(format!(
                "the backup has only a part of the namespace {:?}, whose import was unfinished; use another backup",
                self.settings.name
            ))),
        }
    }

    /// An empty one for a shard that was never served.
    async fn checkpoint(&self, shard: ShardId) -> Result<Checkpoint, Error> {
        let cluster_id = &self.manifest.catalog.config.cluster_id;
        match self.manifest.checkpoints[shard.0 as usize] {
            Some(id) => Ok(Checkpoint::read(self.archive.files(), cluster_id, shard, id).await?),
            None => Ok(Checkpoint { shard: shard.0, ..Checkpoint::default() }),
        }
    }

    /// Copies the shard's tables to a new folder in `scratch`, and verifies them.
    pub async fn open_shard(&self, shard: ShardId, scratch: &Path) -> Result<SavedShard, Error> {
        match self.fetch(shard, scratch).await {
            Err(error) => Err(self.archive.explain(&self.manifest, error).await),
            fetched => fetched,
        }
    }

    async fn fetch(&self, shard: ShardId, scratch: &Path) -> Result<SavedShard, Error> {
        let checkpoint = self.checkpoint(shard).await?;
        let scratch = TempDir::new_in(scratch).map_err(no_scratch)?;
        let storage = self.storage(scratch.path()).map_err(no_scratch)?;
        let open = async {
            let copies = stream::iter(&checkpoint.tables).map(|table| storage.ensure_copy(shard, table));
            copies.buffer_unordered(TABLES_AT_ONCE).try_collect::<Vec<_>>().await?;
            let instance = Instance::open(&storage, shard, Epoch::default(), &checkpoint).await?;
            instance.apply(&self.promised(&checkpoint))?;
            let time = checkpoint.timeline.as_ref().map_or(0, |timeline| timeline.time);
            instance.snapshot(Moment { applied: Version(checkpoint.applied), time })
        };
        match open.await {
            Err(local @ disco_storage::Error::Local { .. }) => Err(no_scratch(local)),
            snapshot => Ok(SavedShard { snapshot: snapshot?, _scratch: scratch }),
        }
    }

    fn storage(&self, scratch: &Path) -> disco_storage::Result<Arc<Storage>> {
        let (config, budget) = (&self.manifest.catalog.config, Budget::new(MEMORY));
        let engines: Arc<dyn Engines> = match config.engine {
            EngineKind::Lsm => Arc::new(LsmEngines::new(&budget)),
            EngineKind::Leveldb => Arc::new(LeveldbEngines::new(&budget)),
        };
        let local = LocalDisk::open(scratch, &config.cluster_id)?;
        Ok(Storage::new(&config.cluster_id, self.archive.mount.clone(), local, engines, budget))
    }

    /// The writes of transactions that have committed, and that the shard has yet to apply.
    fn promised(&self, checkpoint: &Checkpoint) -> Vec<Write> {
        let intents = checkpoint.transactions.iter().flat_map(|unfinished| &unfinished.intents);
        let mut writes = Vec::new();
        for intent in
            intents.filter(|it| self.committed.contains(&(it.attempt, checkpoint.shard, it.version)))
        {
            for (index, Write { key, value }) in intent.writes.iter().cloned().enumerate() {
                let deadline = intent.deadlines.get(index).copied().filter(|&deadline| deadline > 0);
                let stored =
                    |value| Record { deadline, ..Record::plain(Version(intent.version), value) }.encode();
                writes.push(Write { key, value: value.map(stored) });
            }
        }
        writes
    }
}

fn no_scratch(error: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("{error}; set TMPDIR to a directory with room for one shard"))
}

impl SavedShard {
    /// The shard time of the backup, from which deadlines count.
    pub fn time(&self) -> u64 {
        self.snapshot.moment.time
    }

    /// The first rows of a span of stored keys, which it moves on past them. `None` at its end.
    pub async fn next_page(&self, rest: &mut Span) -> Result<Option<Vec<(Bytes, Record)>>, Error> {
        let (snapshot, span) = (self.snapshot.clone(), rest.clone());
        let read = move || {
            let view = snapshot.view().expect("only a flush ends a snapshot");
            let mut rows = view.rows(&span.start, span.end.as_deref(), Direction::Forward);
            let (mut page, mut bytes) = (Vec::new(), 0);
            while bytes < PAGE_BYTES
                && page.len() < PAGE_ROWS
                && let Some((key, record)) = rows.next().transpose()?
            {
                bytes += key.len() + record.value.len();
                page.push((key, record));
            }
            Ok::<_, disco_storage::Error>(page)
        };
        let page = self.snapshot.disk().run(read).await?;
        let Some((last, _)) = page.last() else { return Ok(None) };
        rest.start = keys::after(last);
        Ok(Some(page))
    }
}
