//! Looks for running servers with no coordinator to ask.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::time::Duration;

use disco_catalog::Error;
use disco_proto::ids::ShardId;
use disco_storage::addresses;
use disco_storage::layout;
use disco_storage::mount::{Mount, Objects};
use futures::{StreamExt, stream};
use tokio::net::TcpStream;
use tokio::time::timeout;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const CONNECTIONS_AT_ONCE: usize = 64;

/// Refuses if anything listens where a member did. The system accepts connections for a frozen process too.
///
/// Returns the addresses that gave no answer either way.
pub async fn refuse_listeners(mount: &Objects) -> Result<Vec<String>, Error> {
    let mut files = BTreeMap::<_, Vec<_>>::new();
    for (id, address) in addresses::list(mount).await? {
        files.entry(address).or_default().push(mount.locate(&layout::server(id)).display().to_string());
    }
    let probe = async |address: &String| timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await;
    let answers: Vec<_> = stream::iter(files.keys()).map(probe).buffered(CONNECTIONS_AT_ONCE).collect().await;
    let (mut listening, mut silent) = (Vec::new(), Vec::new());
    for (address, answer) in files.keys().zip(answers) {
        match answer {
            Ok(Ok(_)) => listening.push(address.as_str()),
            Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => {}
            _ => silent.push(address.clone()),
        }
    }
    let Some(&first) = listening.first() else { return Ok(silent) };
    Err(Error::Refused(format!(
        "servers are running at {}; stop them all first. If it is another program that listens at {first}, remove {}",
        listening.join(", "),
        files[first].join(" and ")
    )))
}

/// The names on the mount and the checksums of its logs, which may be written in place. Only a running server changes them.
#[derive(Debug, PartialEq)]
pub struct Fingerprint(BTreeMap<String, u64>);

impl Fingerprint {
    pub async fn observe(mount: &Mount, shards: u32) -> Result<Self, Error> {
        let folders = [layout::CATALOG, layout::SERVERS].map(str::to_owned);
        let mut files = BTreeMap::new();
        for folder in folders.into_iter().chain((0..shards).map(|id| layout::shard_folder(ShardId(id)))) {
            for name in mount.objects.names(&folder).await?.iter().filter(|name| !name.starts_with('.')) {
                files.insert(format!("{folder}/{name}"), 0);
            }
        }
        for at in mount.logs.list().await? {
            files.insert(layout::segment(at), mount.logs.fingerprint(at).await.unwrap_or_default());
        }
        Ok(Self(files))
    }

    pub async fn refuse_change(&self, mount: &Mount, shards: u32) -> Result<(), Error> {
        let (before, after) = (&self.0, Self::observe(mount, shards).await?.0);
        match before.keys().chain(after.keys()).find(|&path| before.get(path) != after.get(path)) {
            None => Ok(()),
            Some(path) => Err(Error::Refused(format!(
                "servers are running: {} has just changed; stop them all first",
                mount.objects.locate(path).display()
            ))),
        }
    }
}
