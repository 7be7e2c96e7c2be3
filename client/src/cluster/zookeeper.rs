//! Finds servers by their member records in ZooKeeper.

use std::time::Duration;

use disco_proto::secret::Secret;
use futures::future::join_all;
use serde_json::Value;
use tokio::time::timeout;
use zookeeper_client as zk;

use super::seeds::check_address;
use crate::{Error, ErrorKind};

/// For one look, which leaves time for another within the default deadline.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(4);
/// The library tries the next host of the ensemble after a part of this.
const SESSION_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Ensemble {
    url: String,
    hosts: String,
    members_path: String,
    login: Option<Secret>,
}

impl Ensemble {
    pub fn parse(url: &str) -> Result<Self, Error> {
        let malformed = || Error::invalid(format!("{url:?} is not a URL of the form zk://host:port,…/path"));
        let rest = url.strip_prefix("zk://").ok_or_else(malformed)?;
        let (hosts, path) = rest.trim_end_matches('/').split_once('/').ok_or_else(malformed)?;
        if hosts.split(',').any(|host| check_address(host).is_err())
            || path.split('/').any(|name| matches!(name, "" | "." | "..") || name.contains(char::is_control))
        {
            return Err(malformed());
        }
        Ok(Self {
            url: url.to_owned(),
            hosts: hosts.to_owned(),
            members_path: format!("/{path}/members"),
            login: None,
        })
    }

    pub fn with_login(self, login: Option<Secret>) -> Self {
        Self { login, ..self }
    }

    /// The addresses of the servers that have not been evicted. The session lasts only for this look.
    pub async fn members(&self) -> Result<Vec<String>, Error> {
        let url = &self.url;
        let cause = match timeout(LOOKUP_TIMEOUT, self.read()).await {
            Ok(Ok(addresses)) if !addresses.is_empty() => return Ok(addresses),
            Ok(Ok(_)) => format!("no server is running in the cluster at {url}"),
            Ok(Err(zk::Error::NoNode)) => format!("no server has joined a cluster at {url}; check the path"),
            Ok(Err(zk::Error::NoAuth | zk::Error::AuthFailed)) => {
                let cause = format!(
                    "ZooKeeper at {url} wants the cluster's user and password (--coordinator-auth-file); \
                     endpoints need none"
                );
                return Err(Error::new(ErrorKind::Unauthenticated, cause));
            }
            Ok(Err(error)) => format!("cannot read ZooKeeper at {url}: {error}"),
            Err(_) => format!("ZooKeeper at {url} does not answer"),
        };
        Err(Error::new(ErrorKind::Unavailable, cause))
    }

    async fn read(&self) -> Result<Vec<String>, zk::Error> {
        let connector = zk::Client::connector().with_session_timeout(SESSION_TIMEOUT).with_fail_eagerly();
        let connector = self
            .login
            .iter()
            .fold(connector, |connector, login| connector.with_auth("digest", login.expose().as_bytes()));
        let session = connector.connect(&self.hosts).await?;
        let names = session.list_children(&self.members_path).await?;
        let paths: Vec<_> = names.iter().map(|name| format!("{}/{name}", self.members_path)).collect();
        let mut addresses = Vec::new();
        for record in join_all(paths.iter().map(|path| session.get_data(path))).await {
            match record {
                Ok((record, _)) => addresses.extend(live_address(&record)),
                Err(zk::Error::NoNode) => {}
                Err(error) => return Err(error),
            }
        }
        addresses.sort();
        addresses.dedup();
        Ok(addresses)
    }
}

fn live_address(record: &[u8]) -> Option<String> {
    let record: Value = serde_json::from_slice(record).ok()?;
    let address = record["address"].as_str().filter(|address| check_address(address).is_ok())?;
    (record["state"] != "revoked").then(|| address.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_needs_hosts_and_a_path() {
        let ensemble = Ensemble::parse("zk://a:1,b:2/apps/disco/").unwrap();
        assert_eq!((&*ensemble.hosts, &*ensemble.members_path), ("a:1,b:2", "/apps/disco/members"));
        for bad in ["a:1/p", "zk://a:1", "zk://a:1/", "zk:///p", "zk://a/p", "zk://a:1//p", "zk://a:1/../p"] {
            assert!(Ensemble::parse(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn revoked_and_unreadable_members_are_left_out() {
        assert_eq!(live_address(br#"{"address":"a:1","state":"leaving","new":1}"#).unwrap(), "a:1");
        assert_eq!(live_address(br#"{"address":"a:1","state":"revoked"}"#), None);
        assert_eq!(live_address(b"[]"), None);
    }
}
