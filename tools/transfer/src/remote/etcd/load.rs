//! Fills a new namespace in mode etcd, so that keys keep their revisions, versions and leases.

use std::collections::{BTreeSet, HashSet};
use std::mem::take;

use disco_client::{Client, ErrorKind};
use disco_etcd::messages::commands::command::Kind;
use disco_etcd::messages::commands::{Answer, Load};
use disco_etcd::messages::{Empty, KeyValue};
use futures::future::join;
use prost::Message;
use tonic::Status;

use super::{Connection, Pages, leases};
use crate::limits::{PART_BYTES, PART_ITEMS};
use crate::{Copied, Error, Remote, Stopped};

/// If it stops with anything written or in doubt, the namespace must be made anew.
pub async fn load(
    remote: &Remote,
    client: &Client,
    progress: &dyn Fn(u64),
    stop: impl Future<Output = ()>,
) -> Result<Copied, Stopped> {
    let mut loader =
        Loader { client, revision: 0, keys: 0, leases: HashSet::new(), parts: 0, in_doubt: false };
    let result = tokio::select! {
        result = loader.copy(remote, progress) => result,
        () = stop => Err(Error::Interrupted),
    };
    let Loader { revision, keys, leases, parts, in_doubt, .. } = loader;
    result.map_err(|cause| Stopped { cause, written: keys, in_doubt: u64::from(in_doubt || parts > 0) })?;
    Ok(Copied { keys, leases: Some(leases.len() as u64), revision: Some(revision), ..Copied::default() })
}

struct Loader<'a> {
    client: &'a Client,
    revision: i64,
    /// These three have gone in.
    keys: u64,
    leases: HashSet<i64>,
    parts: u64,
    /// Whether one more part may have.
    in_doubt: bool,
}

impl Loader<'_> {
    async fn copy(&mut self, remote: &Remote, progress: &dyn Fn(u64)) -> Result<(), Error> {
        // It is refused if an earlier import was cut off.
        self.call(Kind::Head(Empty {})).await?;
        let etcd = Connection::open(remote).await?;
        let mut pages = Pages::new(&etcd);
        let mut page = pages.next().await?;
        self.revision = pages.revision();
        // As near to the revision as can be. A later lease would live on without its keys.
        let mut without_keys = leases::list(&etcd).await?;
        while let Some(kvs) = page {
            let (loaded, next) = join(self.load_page(&etcd, kvs), pages.next()).await;
            page = loaded.and(next)?;
            progress(self.keys);
        }
        without_keys.retain(|id| !self.leases.contains(id));
        for ids in without_keys.chunks(PART_ITEMS) {
            let found = leases::look_up(&etcd, ids.iter().copied()).await?;
            let leases = found.into_values().filter(|lease| lease.left > 0).collect();
            self.send(Load { leases, ..Load::default() }).await?;
        }
        self.send(Load { is_last: true, ..Load::default() }).await
    }

    async fn load_page(&mut self, etcd: &Connection<'_>, page: Vec<KeyValue>) -> Result<(), Error> {
        let (mut page, mut kvs, mut bytes) = (page.into_iter().peekable(), Vec::new(), 0);
        while let Some(kv) = page.next() {
            bytes += kv.encoded_len();
            kvs.push(kv);
            if kvs.len() == PART_ITEMS
                || page.peek().is_none_or(|next| bytes + next.encoded_len() > PART_BYTES)
            {
                let ids = kvs.iter().map(|kv| kv.lease).filter(|id| *id != 0 && !self.leases.contains(id));
                let leases = leases::look_up(etcd, BTreeSet::from_iter(ids)).await?.into_values().collect();
                self.send(Load { leases, kvs: take(&mut kvs), ..Load::default() }).await?;
                bytes = 0;
            }
        }
        Ok(())
    }

    async fn send(&mut self, part: Load) -> Result<(), Error> {
        let keys = part.kvs.len() as u64;
        self.leases.extend(part.leases.iter().map(|lease| lease.id));
        self.in_doubt = true;
        let sent =
            self.call(Kind::Load(Load { revision: self.revision, is_first: self.parts == 0, ..part })).await;
        self.in_doubt = matches!(&sent, Err(Error::Cluster(error)) if error.kind() == ErrorKind::Unknown);
        sent?;
        self.keys += keys;
        self.parts += 1;
        Ok(())
    }

    async fn call(&self, command: Kind) -> Result<(), Error> {
        let answer = Answer::decode(self.client.etcd_call(command.into_call()).await?)
            .map_err(|error| Error::Failed(format!("the server's answer is malformed: {error}")))?;
        if answer.error == 0 {
            return Ok(());
        }
        Err(Error::Refused(Status::from(answer.error()).message().trim_start_matches("disco: ").to_owned()))
    }
}
