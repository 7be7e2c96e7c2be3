//! Rebuilds the coordinator's records from the mount alone. It adds one file there, and deletes none.

use std::path::Path;

use disco_catalog::init::first_records;
use disco_catalog::{Catalog, Error, cluster_id_of};
use disco_coordinator::backend::Coordinator;
use disco_coordinator::records::Shard;
use disco_proto::ids::{Epoch, ShardId};
use disco_proto::limits::MAX_NAMESPACES;
use disco_proto::timing::TICK;
use disco_storage::layout::{self, FileKind};
use disco_storage::mount::Mount;
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep_until};

use crate::backup::unix_seconds;
use crate::running::{self, Fingerprint};
use crate::{LogIndex, SHARDS_AT_ONCE, State, problem, records, survey};

/// More than the grants of one shard in a row that can fail before writing a file, and than the generations that
/// the mount can lag by. Small enough for versions to stay exact in a JSON float through 31 recoveries.
const JUMP: u32 = 1 << 16;

/// An epoch above every one that may have been granted, if `seen` is the highest that left a file.
pub(crate) fn epoch_after(seen: Epoch) -> Result<Epoch, Error> {
    let epoch = seen.0.checked_add(JUMP).filter(|&epoch| epoch < (1 << 31) - JUMP).map(Epoch);
    epoch.ok_or_else(|| {
        Error::Refused(format!("a shard has a file of epoch {}, and no epochs are left", seen.0))
    })
}

/// What `recover` would write.
pub struct Recovery {
    mount: Mount,
    fingerprint: Fingerprint,
    tick: u64,
    pub catalog: Catalog,
    /// By shard id.
    pub shards: Vec<State>,
    /// Where a member listened, and nothing answers or refuses now.
    pub silent_addresses: Vec<String>,
}

impl Recovery {
    /// Writes nothing. It takes at least one lease, after which no server can acknowledge anything.
    pub async fn plan(coordinator: &dyn Coordinator, shared: &Path) -> Result<Self, Error> {
        let mount = Mount::open(shared)?;
        let cluster_id = cluster_id_of(&mount.objects, "For a backup, run `disco restore`").await?;
        records::refuse_unless_empty(coordinator, "recover").await?;
        let silent_addresses = running::refuse_listeners(&mount.objects).await?;
        let config = Catalog::read(&mount.objects, &cluster_id).await?.0.config;
        let count = config.shards;
        let fingerprint = Fingerprint::observe(&mount, count).await?;
        let leases_end = Instant::now() + config.lease();

        let (mut catalog, _) = Catalog::read(&mount.objects, &cluster_id).await?;
        let logs = LogIndex::read(mount.clone()).await?;
        let surveys = stream::iter(0..count).map(|id| survey(&logs, &cluster_id, ShardId(id)));
        let shards: Vec<_> = surveys.buffered(SHARDS_AT_ONCE).collect().await;
        sleep_until(leases_end).await;
        fingerprint.refuse_change(&mount, count).await?;
        let harmed = shards.iter().filter(|state| !state.faults.is_empty()).count();
        if harmed > 0 {
            return Err(Error::Unavailable(format!(
                "{harmed} shards cannot be recovered, so nothing was changed: {}. `disco verify` lists the files; put \
                 back good copies, or restore a backup",
                problem::name_some(shards.iter().flat_map(|state| &state.faults))
            )));
        }

        let mut epoch = catalog.config.recovered_at;
        for shard in (0..count).map(ShardId) {
            let files = mount.objects.shard_files(shard).await?;
            epoch = files.iter().map(|(id, _)| id.epoch).fold(epoch, Epoch::max);
        }
        let generation =
            Catalog::files(&mount.objects).await?.first().map_or(0, |(generation, _)| *generation);
        catalog.config.recovered_at = epoch_after(epoch)?;
        catalog.namespaces.generation =
            generation.max(catalog.namespaces.generation).saturating_add(JUMP.into());
        catalog.namespaces.next_id = catalog.namespaces.next_id.saturating_add(MAX_NAMESPACES as u32);
        // An idle cluster's ticks leave no trace, but none outruns the wall clock. Only the floors matter for I5.
        let floors = shards.iter().filter_map(|state| Some(state.checkpoint.as_ref()?.1.requests.floor));
        let tick = floors.fold(unix_seconds() / TICK.as_secs(), u64::max).saturating_add(1);
        Ok(Self { mount, fingerprint, catalog, tick, shards, silent_addresses })
    }

    /// After an interruption, a new plan starts from the same files and jumps further.
    pub async fn carry_out(self, coordinator: &dyn Coordinator) -> Result<(), Error> {
        let (mount, config) = (&self.mount.objects, &self.catalog.config);
        records::refuse_unless_empty(coordinator, "recover").await?;
        running::refuse_listeners(mount).await?;
        self.fingerprint.refuse_change(&self.mount, config.shards).await?;
        let mut shards = Vec::new();
        for (shard, state) in (0..).map(ShardId).zip(&self.shards) {
            let checkpoint = state.checkpoint.as_ref().map(|(id, _)| *id);
            // Its writer may have been killed just before it synced.
            let file = checkpoint.map(|id| layout::shard_file(shard, id, FileKind::Checkpoint));
            for path in file.into_iter().chain([layout::shard_folder(shard)]) {
                mount.sync(&path).await?;
            }
            shards.push(Shard { epoch: config.recovered_at, checkpoint, log: state.log, ..Shard::default() });
        }
        // Of two recoveries from one state only one gets further.
        self.catalog.save_alone(mount).await?;
        records::install(coordinator, config, first_records(&self.catalog, self.tick, shards.into_iter()))
            .await
    }
}
