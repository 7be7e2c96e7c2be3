//! Copies a running etcd, at one revision.

mod connection;
mod leases;
mod load;
mod pages;

use std::collections::BTreeSet;
use std::time::Duration;

use self::connection::Connection;
pub use self::load::load;
use self::pages::Pages;
use super::{Remote, Sink};
use crate::Error;

/// Gives the keys and values alone, each with its lease's time left as its lifetime.
pub async fn read(remote: &Remote, sink: &mut Sink<'_>) -> Result<(), Error> {
    let etcd = Connection::open(remote).await?;
    let mut pages = Pages::new(&etcd);
    while let Some(page) = pages.next().await? {
        // Asked again for each page, since a holder may keep a lease alive for the whole of a long import.
        let ids = BTreeSet::from_iter(page.iter().map(|kv| kv.lease).filter(|&id| id != 0));
        let leases = leases::look_up(&etcd, ids).await?;
        for kv in page {
            match leases.get(&kv.lease).map(|lease| Duration::from_secs(lease.left as u64)) {
                Some(Duration::ZERO) => sink.copied.left_out.gone += 1,
                ttl => sink.push(&kv.key, &kv.value, ttl).await?,
            }
        }
    }
    sink.copied.revision = Some(pages.revision());
    Ok(())
}
