//! Records as znodes: `<path>/<folder>/<name>`.
//!
//! Nothing here is ephemeral, so a session is worth nothing, and every connection gets a new one. That also works
//! against an ensemble that was replaced, which turns away a client that has seen later transactions than it has.
//! Opening a session is itself a transaction, so no watch goes back in time at a reconnect.

mod follow;
mod transaction;

use std::convert::Infallible;

use async_trait::async_trait;
use disco_proto::secret::Secret;
use disco_proto::timing::Timing;
use futures::future::join_all;
use zookeeper_client as zk;

use super::remote::{self, Publisher};
use super::{Error, Folder, Key, Listing, Op, Revision, Stored};

pub(super) struct Session {
    client: zk::Client,
    root: String,
    has_login: bool,
}

impl Session {
    fn folder_path(&self, folder: Folder) -> String {
        format!("{}/{}", self.root, folder.name())
    }

    fn path(&self, folder: Folder, name: &str) -> String {
        format!("{}/{}/{name}", self.root, folder.name())
    }

    fn failure(&self, error: zk::Error) -> Error {
        let advice =
            if self.has_login { "check the user and password in" } else { "give its user and password with" };
        match error {
            zk::Error::NoAuth | zk::Error::AuthFailed => Error::Refused(format!(
                "ZooKeeper refused a request under {} ({error}); {advice} --coordinator-auth-file",
                self.root
            )),
            zk::Error::InvalidAcl
            | zk::Error::QuotaExceeded
            | zk::Error::NoChildrenForEphemerals
            | zk::Error::BadArguments(_) => {
                Error::Refused(format!("ZooKeeper refused a request under {}: {error}", self.root))
            }
            _ => Error::NoAnswer(format!("ZooKeeper: {error}")),
        }
    }

    /// A login protects nothing in a cluster that was made without one.
    async fn refuse_if_open(&self, path: &str) -> Result<(), Error> {
        let acls =
            self.if_present(self.client.get_acl(path).await)?.map(|(acls, _)| acls).unwrap_or_default();
        if !acls.iter().any(|acl| acl.scheme() == "world" && acl.permission().has(zk::Permission::WRITE)) {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "anyone may write {path} in ZooKeeper, as it was made without --coordinator-auth-file. Stop the servers, \
             and in zkCli.sh run `addauth digest USER:PASSWORD` and `setAcl -R {} auth::cdrwa`",
            self.root
        )))
    }

    fn if_present<T>(&self, result: Result<T, zk::Error>) -> Result<Option<T>, Error> {
        match result {
            Ok(found) => Ok(Some(found)),
            Err(zk::Error::NoNode) => Ok(None),
            Err(error) => Err(self.failure(error)),
        }
    }
}

fn stored(data: Vec<u8>, stat: &zk::Stat) -> Stored {
    Stored { data: data.into(), revision: Revision(stat.version) }
}

#[async_trait]
impl remote::Session for Session {
    /// The cluster's path, and the login.
    type Settings = (String, Option<Secret>);

    async fn open(host: &str, (root, login): &Self::Settings, timing: Timing) -> Result<Self, String> {
        let connector = zk::Client::connector()
            // The client allows a silence of three fifths of the session at most.
            .with_session_timeout(4 * timing.silence())
            .with_connection_timeout(timing.silence())
            .with_fail_eagerly();
        let connector = login
            .iter()
            .fold(connector, |connector, login| connector.with_auth("digest", login.expose().as_bytes()));
        match connector.connect(host).await {
            Ok(client) => Ok(Self { client, root: root.clone(), has_login: login.is_some() }),
            Err(zk::Error::NoHosts) => Err("no ZooKeeper is serving there".into()),
            Err(error) => Err(error.to_string()),
        }
    }

    async fn lost(&self) -> String {
        let mut watcher = self.client.state_watcher();
        let state = match watcher.state() {
            zk::SessionState::SyncConnected => watcher.changed().await,
            state => state,
        };
        format!("the ZooKeeper session became {state}")
    }

    async fn read(&self, key: &Key) -> Result<Option<Stored>, Error> {
        let path = self.path(key.folder, &key.name);
        // Every command starts by reading the config, which is in this folder.
        if self.has_login && key.folder == Folder::Cluster {
            self.refuse_if_open(&path).await?;
        }
        let found = self.if_present(self.client.get_data(&path).await)?;
        Ok(found.map(|(data, stat)| stored(data, &stat)))
    }

    async fn list(&self, folder: Folder) -> Result<Listing, Error> {
        let names = self.if_present(self.client.list_children(&self.folder_path(folder)).await)?;
        let keys: Vec<Key> = names.into_iter().flatten().map(|name| Key { folder, name }).collect();
        let records = join_all(keys.iter().map(|key| self.read(key))).await;
        let mut listing = Listing::new();
        for (key, record) in keys.into_iter().zip(records) {
            listing.extend(record?.map(|record| (key.name, record)));
        }
        Ok(listing)
    }

    async fn commit(&self, ops: Vec<Op>) -> Result<(), Error> {
        transaction::commit(self, &ops).await
    }

    async fn follow(&self, folder: Folder, publisher: &Publisher) -> Result<Infallible, Error> {
        follow::follow(self, folder, publisher).await
    }
}
