//! Copies the keys of a running etcd or Redis.

mod etcd;
mod redis;
mod sink;
mod url;

use std::time::Duration;

use disco_client::wire::Dialer;
use disco_client::{Client, Mode};

use self::sink::Sink;
pub use self::sink::{Copied, LeftOut};
pub use self::url::{Login, Store, Url};
use crate::import::{queue, write_queue};
use crate::{Error, Stopped};

/// A store to copy, and how.
pub struct Remote {
    pub url: Url,
    /// For etcd.
    pub dialer: Dialer,
    /// Of each call to the store.
    pub timeout: Duration,
    /// Keys get no lifetime.
    pub drop_ttl: bool,
}

impl Remote {
    /// Reads every key and writes nothing. Tells `progress` the keys read.
    pub async fn check(&self, progress: &dyn Fn(u64)) -> Result<Copied, Error> {
        self.read(Sink::new(None, self.drop_ttl, progress)).await
    }

    /// Writes to the client's namespace, which has this mode, until `stop`. Tells `progress` the keys written.
    pub async fn write(
        &self,
        client: Client,
        mode: Mode,
        progress: impl Fn(u64) + Send + 'static,
        stop: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Copied, Stopped> {
        if mode != Mode::Etcd {
            let (sender, queue) = queue::new();
            let reader = self.read(Sink::new(Some(sender), self.drop_ttl, &|_| {}));
            return write_queue(client, mode, queue, reader, progress, stop).await;
        }
        match self.url.store {
            Store::Redis => Err(Error::only_from_etcd().into()),
            Store::Etcd if self.drop_ttl => {
                let cause = "--drop-ttl is not for a namespace in mode etcd, whose keys keep their leases";
                Err(Error::Refused(cause.to_owned()).into())
            }
            Store::Etcd => etcd::load(self, &client, &progress, stop).await,
        }
    }

    async fn read(&self, mut sink: Sink<'_>) -> Result<Copied, Error> {
        match self.url.store {
            Store::Etcd => etcd::read(self, &mut sink).await?,
            Store::Redis => redis::read(self, &mut sink).await?,
        }
        Ok(sink.finish())
    }
}
