//! Copies an etcd, with its revisions and leases, into a new namespace in mode etcd.

use std::collections::BTreeSet;

use disco_client::Client;
use disco_etcd::messages::KeyValue;
use disco_etcd::messages::commands::Load;
use futures::future::join;

use super::{Connection, Pages, leases};
use crate::import::loader::{self, Loader};
use crate::limits::PART_ITEMS;
use crate::{Copied, Error, Remote, Stopped};

pub async fn load(
    remote: &Remote,
    client: &Client,
    progress: &dyn Fn(u64),
    stop: impl Future<Output = ()>,
) -> Result<Copied, Stopped> {
    loader::load(client, async |loader| copy(loader, remote, progress).await, stop).await
}

async fn copy(loader: &mut Loader, remote: &Remote, progress: &dyn Fn(u64)) -> Result<(), Error> {
    let etcd = Connection::open(remote).await?;
    let mut pages = Pages::new(&etcd);
    let mut page = pages.next().await?;
    loader.revision = pages.revision();
    // As near to the revision as can be. A later lease would live on without its keys.
    let mut without_keys = leases::list(&etcd).await?;
    while let Some(kvs) = page {
        let (loaded, next) = join(load_page(loader, &etcd, kvs), pages.next()).await;
        page = loaded.and(next)?;
        progress(loader.keys);
    }
    without_keys.retain(|id| !loader.leases.contains(id));
    for ids in without_keys.chunks(PART_ITEMS) {
        let found = leases::look_up(&etcd, ids.iter().copied()).await?;
        let leases = found.into_values().filter(|lease| lease.left > 0).collect();
        loader.send(Load { leases, ..Load::default() }).await?;
    }
    Ok(())
}

async fn load_page(loader: &mut Loader, etcd: &Connection<'_>, page: Vec<KeyValue>) -> Result<(), Error> {
    for kvs in loader::parts(page) {
        let ids = kvs.iter().map(|kv| kv.lease).filter(|id| *id != 0 && !loader.leases.contains(id));
        let leases = leases::look_up(etcd, BTreeSet::from_iter(ids)).await?.into_values().collect();
        loader.send(Load { leases, kvs, ..Load::default() }).await?;
    }
    Ok(())
}
