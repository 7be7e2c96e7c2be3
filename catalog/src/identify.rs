//! Finds out which cluster a coordinator and a mount hold.

use disco_coordinator::backend::{self, Coordinator};
use disco_coordinator::records::{self, Config, Singleton};
use disco_proto::timing::{COORDINATOR_WAIT, RETRY};
use disco_storage::identity::Marker;
use disco_storage::mount::Objects;

use crate::{Catalog, Error};

/// Checks that the mount and the coordinator hold the same cluster (I10), and writes nothing.
pub async fn identify(coordinator: &dyn Coordinator, mount: &Objects) -> Result<Config, Error> {
    let shared = mount.locate("").display().to_string();
    let advice = "For a new cluster, run `disco init` first";
    let cluster_id = cluster_id_of(mount, advice).await?;
    match read_config(coordinator).await? {
        Some(config) if config.cluster_id == cluster_id => {
            Catalog::refuse_superseded(mount, &config).await.map(|()| config)
        }
        Some(config) => Err(Error::Refused(format!(
            "{shared} holds cluster {cluster_id}, but the coordinator holds another cluster, {}; check --shared \
             and --coordinator",
            config.cluster_id
        ))),
        None => Err(Error::Refused(format!(
            "{shared} holds cluster {cluster_id}, but the coordinator has no records of it. Check --coordinator; \
             if its data was lost, `disco recover` rebuilds it from the mount"
        ))),
    }
}

/// `advice` ends the refusal of a mount that holds no cluster.
pub async fn cluster_id_of(mount: &Objects, advice: &str) -> Result<String, Error> {
    let shared = mount.locate("");
    let check =
        if mount.is_bucket() { "Check the prefix and the endpoint" } else { "Check that it is mounted" };
    let none = || {
        Error::Refused(format!(
            "{} holds no cluster: it has no cluster.json. {check}. {advice}",
            shared.display()
        ))
    };
    Ok(Marker::read(mount).await?.ok_or_else(none)?.cluster_id)
}

pub async fn read_config(coordinator: &dyn Coordinator) -> Result<Option<Config>, Error> {
    let key = Config::key();
    Ok(patiently(|| records::read(coordinator, &key)).await?.map(|found| found.record))
}

/// Repeats a call that gets no answer, for a few seconds.
pub async fn patiently<T, F>(call: impl Fn() -> F) -> Result<T, backend::Error>
where
    F: Future<Output = Result<T, backend::Error>>,
{
    let started = tokio::time::Instant::now();
    loop {
        match call().await {
            Err(backend::Error::NoAnswer(_)) if started.elapsed() < COORDINATOR_WAIT => {
                tokio::time::sleep(RETRY).await;
            }
            answer => return answer,
        }
    }
}
