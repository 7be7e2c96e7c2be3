//! Creates a cluster.

use std::path::Path;
use std::time::Duration;

use disco_coordinator::backend::{self, Coordinator, Op};
use disco_coordinator::records::{
    self, Config, EngineKind, Ledger, Master, Namespaces, Record, Shard, Singleton,
};
use disco_proto::ids::{Epoch, Format, ShardId};
use disco_proto::limits::{DEFAULT_SHARDS, MAX_SHARDS};
use disco_proto::timing::{DEFAULT_LEASE, MAX_LEASE, MIN_LEASE};
use disco_proto::v1::{self, CreateNamespaceRequest};
use disco_proto::{DEFAULT_NAMESPACE, validate};
use disco_storage::identity::Marker;
use disco_storage::layout;
use disco_storage::mount::{Mount, Objects};

use crate::{Catalog, Error, patiently, read_config};

#[derive(Clone, Debug, PartialEq)]
pub struct InitOptions {
    pub shards: u32,
    pub engine: EngineKind,
    pub lease: Duration,
    /// Only tests of an upgrade choose an older one.
    pub format: Format,
    /// The settings of the namespace `default`.
    pub namespace: CreateNamespaceRequest,
}

impl Default for InitOptions {
    fn default() -> Self {
        Self {
            shards: DEFAULT_SHARDS,
            engine: EngineKind::default(),
            lease: DEFAULT_LEASE,
            format: Format::NEWEST,
            namespace: CreateNamespaceRequest::default(),
        }
    }
}

impl InitOptions {
    pub fn validate(&self) -> Result<(), Error> {
        if !(1..=MAX_SHARDS).contains(&self.shards) {
            return Err(Error::Refused(format!(
                "--shards is {}, and must be from 1 to {MAX_SHARDS}",
                self.shards
            )));
        }
        if !(MIN_LEASE..=MAX_LEASE).contains(&self.lease) {
            let lease = self.lease;
            return Err(Error::Refused(format!(
                "--lease is {lease:?}, and must be from {MIN_LEASE:?} to {MAX_LEASE:?}"
            )));
        }
        self.namespace().map(drop)
    }

    fn namespace(&self) -> Result<v1::Namespace, Error> {
        let request = CreateNamespaceRequest { name: DEFAULT_NAMESPACE.to_owned(), ..self.namespace.clone() };
        validate::new_namespace(&request).map_err(|failure| Error::Refused(failure.message))
    }
}

/// Creates a cluster on the mount at `shared`, and returns its id. Never overwrites one.
pub async fn init(
    coordinator: &dyn Coordinator,
    shared: &Path,
    options: &InitOptions,
) -> Result<String, Error> {
    init_on(coordinator, &Mount::open(shared)?.objects, options, new_cluster_id()?).await
}

pub fn new_cluster_id() -> Result<String, Error> {
    Ok(format!("{:016x}{:016x}", random()?, random()?))
}

pub fn random() -> Result<u64, Error> {
    getrandom::u64()
        .map_err(|error| Error::Unavailable(format!("the system gives no random numbers: {error}")))
}

pub async fn init_on(
    coordinator: &dyn Coordinator,
    mount: &Objects,
    options: &InitOptions,
    cluster_id: String,
) -> Result<String, Error> {
    options.validate()?;
    let shared = mount.locate("").display().to_string();
    let taken = |id: &str| {
        Error::Refused(format!("the coordinator already holds cluster {id}; init never overwrites one"))
    };
    if let Some(config) = read_config(coordinator).await? {
        return Err(taken(&config.cluster_id));
    }
    if let Some(Marker { cluster_id, .. }) = Marker::read(mount).await? {
        return Err(Error::Refused(format!(
            "{shared} already holds cluster {cluster_id}, and init never overwrites one; if its coordinator was \
             lost, run `disco recover`"
        )));
    }
    if mount.size(layout::RESTORING).await.is_ok() {
        return Err(Error::Refused(format!(
            "{shared} holds an unfinished restore; run `disco restore` again"
        )));
    }
    refuse_leftovers(mount).await?;
    mount.create_folder("").await.map_err(|error| Error::Refused(error.to_string()))?;
    Marker::new(&cluster_id).format(mount, options.shards).await?;
    let catalog = first_catalog(&cluster_id, options)?;
    if let Err(error) = catalog.save(mount, Catalog::tag_of(&cluster_id)).await {
        let _ = mount.remove(layout::MARKER).await;
        return Err(error.into());
    }

    let unsettled = |why: &str| {
        let marker = mount.locate(layout::MARKER).display().to_string();
        Error::Unavailable(format!(
            "{why}; if `disco serve` then finds no cluster, remove {marker} and run init again"
        ))
    };
    let ops = first_records(&catalog, 0, (0..options.shards).map(|_| Shard::default()));
    match patiently(|| coordinator.commit(ops.clone())).await {
        Ok(()) => Ok(cluster_id),
        // An earlier attempt of ours got through unanswered, or another init did.
        Err(backend::Error::Conflict) => match read_config(coordinator).await? {
            Some(config) if config.cluster_id == cluster_id => Ok(cluster_id),
            Some(other) => {
                let _ = mount.remove(layout::MARKER).await;
                Err(taken(&other.cluster_id))
            }
            // The read may be stale, so the records may be ours and the marker must stay (I8).
            None => Err(unsettled("the coordinator has records under that path, and shows no config")),
        },
        Err(error) => Err(unsettled(&error.to_string())),
    }
}

pub async fn refuse_leftovers(mount: &Objects) -> Result<(), Error> {
    if mount.list(layout::LOGS).await.is_ok_and(|logs| !logs.is_empty()) || has_shard_files(mount).await {
        return Err(Error::Refused(format!(
            "{} has files in `logs` or `shards`; give --shared an empty directory",
            mount.locate("").display()
        )));
    }
    Ok(())
}

async fn has_shard_files(mount: &Objects) -> bool {
    for name in mount.list(layout::SHARDS).await.unwrap_or_default() {
        if !mount.list(&format!("{}/{name}", layout::SHARDS)).await.is_ok_and(|files| files.is_empty()) {
            return true;
        }
    }
    false
}

fn first_catalog(cluster_id: &str, options: &InitOptions) -> Result<Catalog, Error> {
    let config = Config {
        format: options.format,
        cluster_id: cluster_id.to_owned(),
        shards: options.shards,
        engine: options.engine,
        lease_ms: options.lease.as_millis() as u64,
        recovered_at: Epoch::default(),
    };
    let mut namespaces =
        Namespaces { format: options.format, upgrading: false, generation: 0, next_id: 1, list: Vec::new() };
    namespaces.add(&options.namespace()?, 0);
    Ok(Catalog { config, namespaces: namespaces.settled() })
}

/// The transaction that gives an empty coordinator a cluster.
pub fn first_records(catalog: &Catalog, tick: u64, shards: impl Iterator<Item = Shard>) -> Vec<Op> {
    let format = catalog.config.format;
    let create = |(id, shard)| Op::Create(Shard::key(ShardId(id)), Shard { format, ..shard }.encode());
    let shards = (0..).zip(shards).map(create);
    let singletons = [
        Op::Create(Config::key(), catalog.config.encode()),
        Op::Create(Master::key(), Master { format, holder: None }.encode()),
        Op::Create(Ledger::key(), Ledger { format, tick, ..Ledger::default() }.encode()),
        Op::Create(Namespaces::key(), catalog.namespaces.encode()),
    ];
    singletons.into_iter().chain(shards).collect()
}

/// The cluster that the coordinator holds, if any: its id and the options that it was made with.
pub async fn describe(coordinator: &dyn Coordinator) -> Result<Option<(String, InitOptions)>, Error> {
    let Some(config) = read_config(coordinator).await? else { return Ok(None) };
    let key = Namespaces::key();
    let namespaces = patiently(|| records::read::<Namespaces>(coordinator, &key)).await?;
    let default = namespaces.as_ref().and_then(|found| found.record.named(DEFAULT_NAMESPACE));
    let default = default.map(v1::Namespace::from).unwrap_or_default();
    let v1::Namespace { mode, prefix_len, batch_size, delimiter, segments, history_ms, .. } = default;
    let options = InitOptions {
        shards: config.shards,
        engine: config.engine,
        lease: config.lease(),
        format: config.format,
        namespace: CreateNamespaceRequest {
            mode,
            prefix_len,
            batch_size,
            delimiter,
            segments,
            history_ms,
            ..Default::default()
        },
    };
    Ok(Some((config.cluster_id, options)))
}
