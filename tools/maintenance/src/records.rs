//! The coordinator's records, for a process that is not a member.

use disco_catalog::init::new_cluster_id;
use disco_catalog::{Error, patiently, read_config};
use disco_coordinator::backend::{self, Coordinator, Folder, Key, Op};
use disco_coordinator::records::{self, Config, Namespaces, Record, Shard, Singleton, Versioned};
use disco_proto::ids::{Format, ShardId};
use xxhash_rust::xxh3::xxh3_64;

const TAG: &str = "tag";

fn lost(name: &str) -> Error {
    Error::Unavailable(format!(
        "the coordinator has lost the record {name}; `disco recover` rebuilds the records"
    ))
}

/// By shard id. They may be stale.
pub async fn shards(coordinator: &dyn Coordinator, config: &Config) -> Result<Vec<Versioned<Shard>>, Error> {
    let listing = patiently(|| coordinator.list(Folder::Shards)).await?;
    let decode = |id| {
        let key = Shard::key(ShardId(id));
        Ok(Shard::decode(&key, listing.get(&key.name).ok_or_else(|| lost(&format!("of shard {id}")))?)?)
    };
    (0..config.shards).map(decode).collect()
}

/// May be stale.
pub async fn singleton<T: Singleton>(coordinator: &dyn Coordinator) -> Result<Versioned<T>, Error> {
    let key = T::key();
    patiently(|| records::read(coordinator, &key)).await?.ok_or_else(|| lost(T::NAME))
}

/// Whether the step holds now. Unlike a read, this is proof.
pub async fn holds(coordinator: &dyn Coordinator, ops: Vec<Op>) -> Result<bool, Error> {
    match patiently(|| coordinator.commit(ops.clone())).await {
        Err(backend::Error::Conflict) => Ok(false),
        committed => Ok(committed.map(|()| true)?),
    }
}

pub async fn refuse_unless_empty(coordinator: &dyn Coordinator, command: &str) -> Result<(), Error> {
    if let Some(Config { cluster_id, .. }) = read_config(coordinator).await? {
        return Err(Error::Refused(format!(
            "the coordinator already holds cluster {cluster_id}, and {command} never overwrites one; if its records \
             are of no use, give --coordinator a new path"
        )));
    }
    for folder in Folder::ALL {
        if patiently(|| coordinator.list(folder)).await?.keys().any(|name| name != TAG) {
            return Err(Error::Refused(format!(
                "the coordinator has leftover records in `{}`; give --coordinator a new path",
                folder.name()
            )));
        }
    }
    Ok(())
}

/// Tells this coordinator from every other, even one with the same URL at another site. Only an empty one is given a tag.
pub async fn tag(coordinator: &dyn Coordinator) -> Result<String, Error> {
    let key = Key { folder: Folder::Cluster, name: TAG.to_owned() };
    loop {
        if let Some(stored) = patiently(|| coordinator.read(&key)).await? {
            return Ok(format!("{:016x}", xxh3_64(&stored.data)));
        }
        refuse_unless_empty(coordinator, "restore").await?;
        let record = serde_json::json!({"format": Format::NEWEST, "random": new_cluster_id()?}).to_string();
        holds(coordinator, vec![Op::Absent(Config::key()), Op::Create(key.clone(), record.into())]).await?;
    }
}

/// Commits the first records of the cluster that `config` describes.
pub async fn install(coordinator: &dyn Coordinator, config: &Config, ops: Vec<Op>) -> Result<(), Error> {
    // After a conflict they may still be ours, from an attempt that got no answer.
    if holds(coordinator, ops).await? || read_config(coordinator).await?.as_ref() == Some(config) {
        return Ok(());
    }
    Err(Error::Unavailable(
        "other records have appeared in the coordinator; run this again with a new path in --coordinator"
            .to_owned(),
    ))
}

/// As they are now, however stale the coordinator's reads are.
pub async fn namespaces(coordinator: &dyn Coordinator) -> Result<Namespaces, Error> {
    loop {
        let found = singleton::<Namespaces>(coordinator).await?;
        if holds(coordinator, vec![Op::Check(Namespaces::key(), found.revision)]).await? {
            return Ok(found.record);
        }
    }
}
