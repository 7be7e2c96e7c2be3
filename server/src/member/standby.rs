//! Keeps copies of the tables of shards that this server would get if their owner died, and deletes needless ones.
//!
//! A takeover reads any other table from a directory while it copies it, or first downloads it from a bucket. So these copies
//! only save time, and may be lacking.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use disco_coordinator::records;
use disco_proto::ids::{FileId, IncarnationId, ShardId};
use disco_proto::timing::{BUCKET_STANDBY_PASS, BULK_ALLOWANCE, COPIES_KEPT, STANDBY_PASS};
use disco_storage::checkpoint::Table;
use disco_storage::{Result, Storage};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::space::SpaceWatch;
use crate::env::Point;
use crate::shard::host::Host;

/// Unless a limit is given, copies take at most one part in this many of the local disk.
const DISK_SHARE: u64 = 4;
/// After copying a table, it rests for so many times as long as that took: usually, and while the server takes writes to a
/// directory.
const REST: (u32, u32) = (1, 20);

pub struct Standby {
    storage: Arc<Storage>,
    space: Arc<SpaceWatch>,
    limit: Option<u64>,
    /// As the master last said.
    shards: Mutex<Vec<ShardId>>,
    bytes: AtomicU64,
    /// Of the tables that there is no room for.
    left_out_bytes: AtomicU64,
}

/// A shard that lives elsewhere, as it was at the last pass.
#[derive(Default)]
struct Followed {
    checkpoint: Option<FileId>,
    tables: Vec<Table>,
    /// Those that there was room for. It has no copy of any other.
    kept: Option<Vec<Table>>,
    /// With their sizes.
    copied: BTreeMap<FileId, u64>,
}

impl Followed {
    fn left_out_bytes(&self) -> u64 {
        let size = |tables: &[Table]| tables.iter().map(|table| table.size).sum::<u64>();
        self.kept.as_deref().map_or(0, |kept| size(&self.tables).saturating_sub(size(kept)))
    }
}

/// One look at every shard.
struct Pass<'a> {
    host: &'a Host,
    me: IncarnationId,
    /// What the shards that are still to come may take.
    room: u64,
    /// Nothing more is copied after this, so that the room is never long out of date.
    end: Instant,
}

impl Standby {
    pub fn new(storage: Arc<Storage>, space: Arc<SpaceWatch>, limit: Option<u64>) -> Self {
        let (shards, bytes, left_out_bytes) = Default::default();
        Self { storage, space, limit, shards, bytes, left_out_bytes }
    }

    pub fn stand_by_for(&self, shards: Vec<ShardId>) {
        *self.shards.lock() = shards;
    }

    /// The size of its copies.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn left_out_bytes(&self) -> u64 {
        self.left_out_bytes.load(Relaxed)
    }

    pub async fn run(self: Arc<Self>, host: Arc<Host>, me: IncarnationId) {
        let mut followed = BTreeMap::<ShardId, Followed>::new();
        let mut last_wanted = vec![Instant::now(); host.cluster.config.shards as usize];
        let period = if self.storage.mount.is_bucket() { BUCKET_STANDBY_PASS } else { STANDBY_PASS };
        let (mut pass, mut began) = (Pass { host: &host, me, room: 0, end: Instant::now() }, Instant::now());
        loop {
            sleep_until(began + period).await;
            began = Instant::now();
            (pass.room, pass.end) = (self.room(), began + STANDBY_PASS);
            let mut shards = self.shards.lock().clone();
            shards.retain(|id| id.0 < host.cluster.config.shards);
            followed.retain(|id, _| shards.contains(id));
            for id in shards {
                if let Err(error) = self.follow(&mut pass, id, followed.entry(id).or_default()).await {
                    tracing::debug!(shard = %id, "a standby's copying was cut short: {error}");
                }
            }
            self.bytes.store(followed.values().flat_map(|shard| shard.copied.values()).sum(), Relaxed);
            self.left_out_bytes.store(followed.values().map(Followed::left_out_bytes).sum(), Relaxed);
            for (id, shard) in host.cluster.view.get().shard_records() {
                if may_come_here(&shard.record, me) || followed.contains_key(&id) {
                    last_wanted[id.0 as usize] = Instant::now();
                }
            }
            let kept = (0..).zip(&last_wanted).filter(|(_, since)| since.elapsed() < COPIES_KEPT);
            self.keep_only(kept.map(|(id, _)| ShardId(id)).collect()).await;
        }
    }

    /// What the local disk has room for, without these copies, well before puts are refused.
    pub fn spare_bytes(&self) -> u64 {
        let Some((space, reserve)) = self.space.local() else { return 0 };
        (space.free + self.bytes()).saturating_sub(reserve.saturating_mul(2))
    }

    fn room(&self) -> u64 {
        let share = self.space.local().map_or(0, |(space, _)| space.total / DISK_SHARE);
        self.spare_bytes().min(self.limit.unwrap_or(share))
    }

    /// Most new tables are soon merged into others, so from a directory it copies only those that have lasted since the last pass.
    async fn follow(&self, pass: &mut Pass<'_>, id: ShardId, shard: &mut Followed) -> Result<()> {
        let Pass { host, me, room, end } = pass;
        let is_elsewhere = || !may_come_here(host.cluster.view.get().shard(id), *me);
        let newest = host.cluster.view.get().shard(id).checkpoint.filter(|_| is_elsewhere());
        let Some(newest) = newest else { return Ok(()) };
        let earlier: BTreeSet<_> = shard.tables.iter().map(Table::file).collect();
        if shard.checkpoint != Some(newest) {
            shard.tables = self.storage.read_checkpoint(id, newest).await?.tables;
            shard.checkpoint = Some(newest);
        }
        let fits = |table: &&Table| room.checked_sub(table.size).map(|left| *room = left).is_some();
        let wanted: Vec<_> = shard.tables.iter().filter(fits).cloned().collect();
        if is_elsewhere() && shard.kept.as_ref() != Some(&wanted) {
            let (local, kept) = (self.storage.local.clone(), shard.kept.insert(wanted.clone()).clone());
            shard.copied.retain(|&file, _| kept.iter().any(|table| table.file() == file));
            self.storage
                .local_disk
                .run_within(BULK_ALLOWANCE, move || local.keep_only_copies(id, &kept))
                .await;
        }
        let is_urgent = self.storage.mount.is_bucket();
        for table in wanted.iter().filter(|table| is_urgent || earlier.contains(&table.file())) {
            let (began, log_end) = (Instant::now(), host.log.end());
            if began >= *end || shard.copied.contains_key(&table.file()) || !is_elsewhere() {
                continue;
            }
            if self.storage.ensure_copy(id, table).await? {
                host.hook.reach(Point::StandbyCopied);
                sleep(began.elapsed() * if is_urgent || host.log.end() == log_end { REST.0 } else { REST.1 })
                    .await;
            }
            shard.copied.insert(table.file(), table.size);
        }
        Ok(())
    }

    async fn keep_only(&self, shards: BTreeSet<ShardId>) {
        let (local, disk) = (self.storage.local.clone(), &self.storage.local_disk);
        if let Err(error) = disk.run_within(BULK_ALLOWANCE, move || local.keep_only_shards(&shards)).await {
            tracing::warn!("{error}");
        }
    }
}

/// Its copies are then the business of its takeover and its checkpoints.
fn may_come_here(shard: &records::Shard, me: IncarnationId) -> bool {
    shard.owner_id().is_none_or(|owner| owner == me) || shard.moving.is_some_and(|moving| moving.to == me)
}
