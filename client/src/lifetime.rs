//! Keys that expire.

use std::time::Duration;

use bytes::Bytes;
use disco_proto::clock::millis;
use disco_proto::delete_range::Unexpected;
use disco_proto::v1::{Renewal, call::Operation, reply::Outcome};

use crate::entry::ttl_of;
use crate::{Batch, Client, Error, Version};

/// What [`Client::renew`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Renewed {
    /// The key's version, which is as it was.
    pub version: Version,
    /// What is now left of its lifetime. `None` if it has none.
    pub ttl: Option<Duration>,
}

impl Client {
    /// Stores a value that is deleted once `ttl` has passed, and returns its version. For a condition, see [`Batch`].
    ///
    /// The key lives at least that long from this call, and longer by any time for which its shard has no owner.
    /// A lifetime is from 1 ms to 3,650 days.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// use std::time::Duration;
    ///
    /// let version = client.put_with_ttl("sessions/7", "ann", Duration::from_secs(600)).await?;
    /// assert_eq!(client.renew("sessions/7", Duration::from_secs(3_600)).await?.version, version);
    /// assert!(client.get("sessions/7").await?.expect("just renewed").ttl > Some(Duration::from_secs(600)));
    /// # Ok(())
    /// # }
    /// ```
    pub async fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<Version, Error> {
        self.batch(Batch::new().put_with_ttl(key, value, ttl)).await
    }

    /// Lets a key live at least `ttl` from now. It keeps its version, and watches see nothing.
    ///
    /// It never shortens a life, so a key with no lifetime keeps none. An absent key is
    /// [`ErrorKind::ConditionFailed`](crate::ErrorKind::ConditionFailed).
    pub async fn renew(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Result<Renewed, Error> {
        self.send_renewal(key.as_ref(), ttl, None).await
    }

    /// The same as [`renew`](Self::renew), if the key has this version.
    pub async fn renew_if(
        &self,
        key: impl AsRef<[u8]>,
        ttl: Duration,
        version: Version,
    ) -> Result<Renewed, Error> {
        self.send_renewal(key.as_ref(), ttl, Some(version.into())).await
    }

    async fn send_renewal(
        &self,
        key: &[u8],
        ttl: Duration,
        if_version: Option<u64>,
    ) -> Result<Renewed, Error> {
        let key = Bytes::copy_from_slice(key);
        let renewal = Box::new(Renewal { request_id: None, key, ttl_ms: millis(ttl), if_version });
        let recording = self.recorder.as_ref().and_then(|recorder| recorder.renew(&self.namespace, &renewal));
        let result = self.call(Operation::Renewal(renewal)).await.and_then(|outcome| match outcome {
            Outcome::Renewed(it) => Ok(Renewed { version: it.version.into(), ttl: ttl_of(it.ttl_ms) }),
            _ => Err(Error::unexpected()),
        });
        if let Some(recording) = recording {
            recording.written(&result.clone().map(|renewed| renewed.version));
        }
        result
    }
}
