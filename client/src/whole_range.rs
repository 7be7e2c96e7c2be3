//! Counts and deletes ranges, whose keys never leave the servers.

use disco_proto::delete_range::{self, Stopped};
use disco_proto::timing::MAX_DEADLINE;
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{RangeRequest, Reason};
use disco_proto::validate;
use tokio::time::Instant;

use crate::deadline::Deadline;
use crate::retry::Retry;
use crate::{Client, Error, ErrorKind, Range};

impl Client {
    /// Counts the keys that [`get_range`](Self::get_range) would give, with the same guarantees.
    ///
    /// The owners read every key for it, and must be done within the timeout, and within 90 s.
    pub async fn count(&self, range: Range) -> Result<u64, Error> {
        let request = range.request()?;
        let recording = self.recorder.as_ref().and_then(|recorder| recorder.count(&self.namespace, &range));
        let result = if range.limit == Some(0) { Ok((0, false)) } else { self.ask_count(request).await };
        if let Some(recording) = recording {
            recording.counted(&result);
        }
        result.map(|(count, _)| count)
    }

    /// Also says whether it is of one snapshot.
    async fn ask_count(&self, range: RangeRequest) -> Result<(u64, bool), Error> {
        let (cluster, mut retry) = (&self.cluster, Retry::new(&self.cluster, self.timeout));
        cluster.require_format_2("`count`", retry.deadline).await?;
        let mut routes = cluster.routes_with(&self.namespace, retry.deadline).await?;
        loop {
            let namespace = routes.namespace(&self.namespace)?;
            let (namespace_id, cluster_id, token) =
                (namespace.id, cluster.id.clone(), namespace.range_token(&range));
            let mut request = tonic::Request::new(RangeRequest { namespace_id, cluster_id, ..range.clone() });
            request
                .set_timeout(retry.deadline.end.saturating_duration_since(Instant::now()).min(MAX_DEADLINE));
            let peer = cluster.routes().for_channel(token);
            match retry.attempt(&peer, KvClient::new(peer.channel()).count(request)).await {
                Ok(response) => return Ok((response.into_inner().count, token.is_some())),
                Err(failure) if failure.reason() == Reason::NoNamespace => {
                    routes = cluster.fresh_routes(retry.deadline).await?;
                    retry.pause(&failure.message).await?;
                }
                Err(failure) => retry.recover(&peer, failure).await?,
            }
        }
    }

    /// Removes the keys of a range, and returns how many it removed. The range may have no limit, and its bounds must
    /// begin with its prefix.
    ///
    /// It works in pieces, each of which has the whole timeout, and is not atomic. Every key that was there before
    /// the call is gone after it, unless it was written meanwhile; no key that is written after it is ever removed.
    /// After [`ErrorKind::Unknown`] some keys may be gone, and it is safe to call again.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// use disco_client::Range;
    ///
    /// client.put_many((1..=9).map(|day| (format!("log/{day}"), ""))).await?;
    /// assert_eq!(client.delete_range(Range::prefix("log/").end("log/7")).await?, 6);
    /// assert_eq!(client.count(Range::prefix("log/")).await?, 3);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn delete_range(&self, range: Range) -> Result<u64, Error> {
        if range.limit.is_some() {
            return Err(Error::invalid("a range to delete can have no limit; give it an end"));
        }
        let request = range.request()?;
        validate::deleted_range(&request, range.is_all).map_err(Error::from_failure)?;
        let recording = self.recorder.as_ref().map(|recorder| recorder.delete_range(&self.namespace, &range));
        let result = self.delete_pieces(&request).await;
        if let Some(recording) = recording {
            recording.counted(&result.clone().map(|count| (count, false)));
        }
        result
    }

    async fn delete_pieces(&self, range: &RangeRequest) -> Result<u64, Error> {
        // Fresh, since the name may now belong to a namespace that keeps the range in other shards.
        let routes = self.cluster.fresh_routes(Deadline::after(self.timeout)).await?;
        let tokens = routes.namespace(&self.namespace)?.range_tokens(range, routes.map());
        let deleted = delete_range::run(tokens, &range.span(), |operation| self.call(operation)).await;
        deleted.map_err(|stopped| match stopped {
            Stopped::Before(error) => error,
            Stopped::Midway(error) => {
                Error::new(ErrorKind::Unknown, format!("some of the keys may have been deleted: {error}"))
            }
        })
    }
}
