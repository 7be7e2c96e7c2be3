//! Fills a new namespace in mode etcd, so that keys keep their revisions, versions and leases.

use std::collections::HashSet;

use disco_client::{Client, ErrorKind};
use disco_etcd::messages::commands::command::Kind;
use disco_etcd::messages::commands::{Answer, Load};
use disco_etcd::messages::{Empty, KeyValue};
use prost::Message;
use tonic::Status;

use crate::limits::{PART_BYTES, PART_ITEMS};
use crate::{Copied, Error, Stopped};

/// Has `copy` send all parts but the last. If it stops with anything written or in doubt, the namespace must be made anew.
pub async fn load(
    client: &Client,
    copy: impl AsyncFnOnce(&mut Loader) -> Result<(), Error>,
    stop: impl Future<Output = ()>,
) -> Result<Copied, Stopped> {
    let mut loader = Loader {
        client: client.clone(),
        revision: 0,
        keys: 0,
        leases: HashSet::new(),
        parts: 0,
        in_doubt: false,
    };
    let whole = async {
        // It is refused if an earlier import was cut off.
        loader.call(Kind::Head(Empty {})).await?;
        copy(&mut loader).await?;
        loader.send(Load { is_last: true, ..Load::default() }).await
    };
    let result = tokio::select! {
        result = whole => result,
        () = stop => Err(Error::Interrupted),
    };
    let Loader { revision, keys, leases, parts, in_doubt, .. } = loader;
    result.map_err(|cause| Stopped { cause, written: keys, in_doubt: u64::from(in_doubt || parts > 0) })?;
    Ok(Copied { keys, leases: Some(leases.len() as u64), revision: Some(revision), ..Copied::default() })
}

/// Cuts keys into runs that each fit a part.
pub fn parts(page: Vec<KeyValue>) -> Vec<Vec<KeyValue>> {
    let (mut parts, mut bytes) = (Vec::<Vec<_>>::new(), 0);
    for kv in page {
        bytes += kv.encoded_len();
        match parts.last_mut().filter(|part| part.len() < PART_ITEMS && bytes <= PART_BYTES) {
            Some(part) => part.push(kv),
            None => {
                bytes = kv.encoded_len();
                parts.push(vec![kv]);
            }
        }
    }
    parts
}

pub struct Loader {
    client: Client,
    /// The source's, to be set before the first part.
    pub revision: i64,
    /// These three have gone in.
    pub keys: u64,
    pub leases: HashSet<i64>,
    parts: u64,
    /// Whether one more part may have.
    in_doubt: bool,
}

impl Loader {
    pub async fn send(&mut self, part: Load) -> Result<(), Error> {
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
